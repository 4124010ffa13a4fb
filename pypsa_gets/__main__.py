import sys

from pypsa_gets._show.cli import main

sys.exit(main())
