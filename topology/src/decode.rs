//! Bytes to text, in the same way for every file that users write.

use std::io;

/// UTF-8, or UTF-16 with its byte order mark. Bytes that are neither become U+FFFD.
pub fn decode_lossy(bytes: &[u8]) -> String {
    encoding_rs::UTF_8.decode(bytes).0.into_owned()
}

/// The same, but it fails if any byte would be lost or misread.
pub fn decode(bytes: &[u8]) -> io::Result<String> {
    let (text, _, is_damaged) = encoding_rs::UTF_8.decode(bytes);
    let flaw = text.find(|c| c == '\0' || is_damaged && c == char::REPLACEMENT_CHARACTER);
    let Some(at) = flaw else { return Ok(text.into_owned()) };
    let line = text[..at].matches('\n').count() + 1;
    Err(io::Error::other(format!("line {line} is not text in UTF-8")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_byte_order_mark_is_heeded_and_nothing_is_guessed() {
        for saved in
            [&b"a\r\n"[..], b"\xef\xbb\xbfa\r\n", b"\xff\xfea\0\r\0\n\0", b"\xfe\xff\0a\0\r\0\n"]
        {
            assert_eq!(decode(saved).unwrap(), "a\r\n");
        }
        for saved in [&b"a\ncaf\xe9"[..], b"a\n\0"] {
            assert_eq!(decode(saved).unwrap_err().to_string(), "line 2 is not text in UTF-8");
        }
    }
}
