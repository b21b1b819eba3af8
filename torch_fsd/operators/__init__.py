"""The forms that `A` can take: dense, on disk, a blur, or the user's own."""
