"""Which methods a problem gets, over how many snapshots, and the gate that answers leave by."""
