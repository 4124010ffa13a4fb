import sys

from pypsa_gets._cli import main

sys.exit(main())
