"""NONMEM models as study files. Pharmpy reads the control stream; only `control_stream` imports it."""
