import io
import struct
import zlib

from PIL import Image

from dtgv_cli.io.signatures import is_preview


def test_a_preview_is_known_by_the_chunk_that_0_1_0_wrote(tmp_path):
    path, unmarked = tmp_path / "a.png", io.BytesIO()
    Image.new("RGB", (4, 4)).save(unmarked, "PNG")
    chunk = b"tEXtSoftware\0dtgv restore"
    mark = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    marked = unmarked.getvalue()[:33] + mark + unmarked.getvalue()[33:]
    for content in (marked, unmarked.getvalue(), marked[:20], b"", b"notes"):
        path.write_bytes(content)
        assert is_preview(path) == (content is marked)
