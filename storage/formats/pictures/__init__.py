"""Single pictures, and the tags of photographs."""
