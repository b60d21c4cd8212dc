"""MetaImage, as ITK reads and writes it."""
