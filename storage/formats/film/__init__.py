"""The frames of film scans and of visual effects: DPX and OpenEXR."""
