"""From a file or a stream in any format to lines of text."""
