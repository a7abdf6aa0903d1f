//! What lies at the bottom of a connection's error. hyper and tonic wrap it in layers that say less.

use std::error::Error;
use std::io;

fn innermost<'a>(error: &'a (dyn Error + 'static)) -> &'a (dyn Error + 'static) {
    std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error)
}

/// h2 keeps only the kind and the text of an error that its socket gave it.
fn io_kind(error: &(dyn Error + 'static)) -> Option<io::ErrorKind> {
    let root = innermost(error);
    let within_h2 = || root.downcast_ref::<h2::Error>()?.get_io();
    root.downcast_ref::<io::Error>().or_else(within_h2).map(io::Error::kind)
}

/// Whether one side's TLS would not have the other. rustls gives all such errors this kind.
pub fn is_tls_refusal(error: &(dyn Error + 'static)) -> bool {
    io_kind(error) == Some(io::ErrorKind::InvalidData)
}

/// The innermost cause of an error, as text that is safe to print.
pub fn root_cause(error: &(dyn Error + 'static)) -> String {
    let root = innermost(error);
    let text = match root.downcast_ref::<tonic::Status>() {
        Some(status) if !status.message().is_empty() => status.message().to_owned(),
        // rustls says this at length, with a link to its manual.
        _ if io_kind(root) == Some(io::ErrorKind::UnexpectedEof) => {
            "the peer closed the connection".to_owned()
        }
        _ => root.to_string(),
    };
    weaver_topology::printable(&text)
}
