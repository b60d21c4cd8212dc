"""OpenEXR. The library codes the pixels, and the attributes pass around it as bytes."""
