"""The endings of the files that a folder run picks up. A file named outright is recognised by its content."""

IMAGE_SUFFIXES = frozenset(
    {".tif", ".tiff", ".btf", ".tf2", ".tf8", ".stk", ".lsm", ".png", ".jpg", ".jpeg", ".nd2", ".czi", ".lif"}
    | {".mrc", ".mrcs"}
)
