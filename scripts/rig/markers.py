"""The empty objects, named "dir/", by which s3fs marks its directories.

rclone's S3 server would store one as a regular file, and then refuse every object below it. The
relay therefore answers for these objects, from the directories that the server serves.
"""

import contextlib
import os
from email.utils import formatdate
from pathlib import Path
from urllib.parse import unquote_to_bytes


def response(status: str, *headers: str, body: str = "") -> bytes:
    return "\r\n".join([f"HTTP/1.1 {status}", f"Content-Length: {len(body)}", *headers, "",
                        body]).encode()


def answer(buckets: Path, head: bytes) -> bytes | None:
    """None unless the request is for a marker."""
    method, target = head.split()[:2]
    if b"?" in target or not target.endswith(b"/") or target.count(b"/") < 3:
        return None
    directory = buckets / os.fsdecode(unquote_to_bytes(target[1:]))
    if method == b"DELETE":
        with contextlib.suppress(OSError):  # objects below a marker outlast it
            directory.rmdir()
        return response("204 No Content")
    try:
        if method == b"PUT":
            directory.mkdir(parents=True, exist_ok=True)
            return response("200 OK", body="<CopyObjectResult/>" * (b"x-amz-copy-source" in head))
        mtime = os.stat(f"{directory}/").st_mtime
    except OSError:
        return response("409 Conflict" if method == b"PUT" else "404 Not Found")
    return response("200 OK", "Content-Type: application/x-directory",
                    f"Last-Modified: {formatdate(mtime, usegmt=True)}")
