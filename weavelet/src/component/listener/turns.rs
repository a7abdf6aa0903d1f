//! Finds where the responses begin on an HTTP/1 connection, without parsing all that it carries.
//!
//! A rollout must see the status of each response and ask clients to connect anew, whatever layers
//! the app has. hyper begins each response with a write of its own, unless the client sends requests
//! without waiting for the answers. Those responses are missed, which only makes the sample smaller.

/// Whose turn it is to speak.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Turn {
    #[default]
    Client,
    Server,
    /// The connection has been upgraded to another protocol.
    Over,
}

/// The first line of a response.
pub(super) struct StatusLine {
    pub(super) status: u16,
    /// With its line end.
    pub(super) len: usize,
    /// Whether the client may keep the connection unless it is told not to.
    pub(super) keeps_alive: bool,
}

impl Turn {
    pub(super) fn after_read(self, bytes: &[u8]) -> Self {
        let method = bytes.iter().take(16).take_while(|byte| byte.is_ascii_uppercase()).count();
        let is_request = method > 0 && bytes.get(method).is_none_or(|&next| next == b' ');
        if self == Self::Client && is_request { Self::Server } else { self }
    }

    /// The status line that `bytes` begin with, if a response is due.
    pub(super) fn status_line(self, bytes: &[u8]) -> Option<StatusLine> {
        let rest = bytes.strip_prefix(b"HTTP/1.").filter(|_| self == Self::Server)?;
        Some(StatusLine {
            status: str::from_utf8(rest.get(2..5)?).ok()?.parse().ok()?,
            len: bytes.iter().take(128).position(|&byte| byte == b'\n')? + 1,
            keeps_alive: rest.starts_with(b"1"),
        })
    }

    pub(super) fn after_write(self, line: Option<&StatusLine>) -> Self {
        match (self, line.map(|line| line.status)) {
            (Self::Over, _) | (_, Some(101)) => Self::Over,
            (_, Some(100..200)) => Self::Server,
            _ => Self::Client,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The statuses that are seen in these reads (`<`) and writes (`>`).
    fn seen(events: &[&str]) -> Vec<u16> {
        let (mut turn, mut statuses) = (Turn::default(), Vec::new());
        for (direction, bytes) in events.iter().map(|event| event.split_at(1)) {
            if direction == "<" {
                turn = turn.after_read(bytes.as_bytes());
            } else {
                let line = turn.status_line(bytes.as_bytes());
                turn = turn.after_write(line.as_ref());
                statuses.extend(line.map(|line| line.status));
            }
        }
        statuses
    }

    #[test]
    fn only_the_beginning_of_a_response_is_taken_for_one() {
        let (get, ok, bad) =
            ("<GET / HTTP/1.1\r\n\r\n", ">HTTP/1.1 200 OK\r\n", ">HTTP/1.1 500 \r\n");
        assert_eq!(seen(&[get, ok, bad, "<G", "<ET /", bad]), [200, 500]);
        assert_eq!(seen(&[get, ">HTTP/1.1 100 Continue\r\n\r\n", "<body", bad]), [100, 500]);
        assert_eq!(seen(&[get, ok, "<HTTP/1.1 500 \r\n", bad]), [200]);
        assert_eq!(seen(&[get, ">HTTP/1.1 101 \r\n", get, bad]), [101]);
        assert_eq!(seen(&[get, ">HTTP/1.", get, ">HTTP/1.1 é0\n"]), [0u16; 0]);
    }
}
