"""Operations on pixels that decide nothing: filters, pyramids, warps, tiles, transfer curves."""
