"""DPX, as SMPTE 268 defines it and as scanners write it."""
