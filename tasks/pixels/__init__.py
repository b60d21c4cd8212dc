"""Operations on whole frames, which know nothing of patches."""
