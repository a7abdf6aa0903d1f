//! Bytes to text, in the encodings that editors save.

pub(super) struct Decoded {
    pub(super) text: String,
    /// For each line with bytes that are not UTF-8, the offset in `text` of the first.
    pub(super) undecodable: Vec<usize>,
}

/// Decodes a file and gives it Unix line ends. An error is a cause and its remedy.
pub(super) fn decode(bytes: &[u8]) -> Result<Decoded, (&'static str, &'static str)> {
    const RESAVE: &str = "save it as UTF-8";
    let wide = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Err(("is UTF-32", RESAVE)),
        // TOML allows no NUL, so one among the first two bytes marks UTF-16 as surely as a BOM.
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => Some(utf16(bytes, u16::from_le_bytes)),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => Some(utf16(bytes, u16::from_be_bytes)),
        _ => None,
    };
    let wide =
        wide.map(|text| text.ok_or(("is damaged UTF-16, or not text", RESAVE))).transpose()?;
    let bytes = wide.as_ref().map_or(bytes, String::as_bytes);
    if bytes.contains(&0) {
        return Err(("is not a text file", "see that this is the right file"));
    }

    let mut decoded = Decoded { text: String::with_capacity(bytes.len()), undecodable: Vec::new() };
    let mut line_is_noted = false;
    // Old DOS tools end a file with Ctrl-Z.
    for chunk in bytes.strip_suffix(b"\x1a").unwrap_or(bytes).utf8_chunks() {
        let mut valid = chunk.valid();
        if decoded.text.is_empty() {
            valid = valid.trim_start_matches('\u{feff}');
        }
        line_is_noted &= !valid.contains(['\n', '\r']);
        decoded.text.push_str(&valid.replace("\r\n", "\n").replace('\r', "\n"));
        if !chunk.invalid().is_empty() {
            if !std::mem::replace(&mut line_is_noted, true) {
                decoded.undecodable.push(decoded.text.len());
            }
            decoded.text.push(char::REPLACEMENT_CHARACTER);
        }
    }
    Ok(decoded)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (pairs, []) = bytes.as_chunks::<2>() else { return None };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
}
