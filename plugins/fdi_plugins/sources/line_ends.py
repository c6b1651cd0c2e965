"""Cutting a stream of bytes into lines that end in LF, CRLF or CR."""

LONGEST_LINE = 1 << 22


def whole_length(content: bytes) -> int:
    """How many of the bytes are whole lines. A line that is too long is cut."""
    end = max(content.rfind(b"\n"), content.rfind(b"\r")) + 1
    return len(content) if len(content) - end > LONGEST_LINE else end


def split_lines(content: bytes, before: bytes) -> list[bytes]:
    """`before` is the byte before `content`: a CRLF that was cut in two is still one line end."""
    return (content.removeprefix(b"\n") if before == b"\r" else content).splitlines()
