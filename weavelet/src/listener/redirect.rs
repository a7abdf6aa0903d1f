//! A listener's `redirect`: plain HTTP that only leads to HTTPS, and answers an authority's challenges.

use std::convert::Infallible;
use std::sync::Arc;

use http::uri::Authority;
use http::{Request, Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use weavelet_wire::transport::acme;

use super::follow::Speaks;
use super::{Acceptor, Connection};

const CHALLENGES: &str = "/.well-known/acme-challenge/";

/// Serves the redirect of `listener`, if it has one, until the node stops.
pub(crate) async fn serve_redirect(listener: Arc<Acceptor>) {
    let Some(plain) = &listener.entrance.redirect else { return };
    while let Some(accepted) = plain.accept().await {
        let connection = Connection::new(accepted, None, plain, Speaks::Http);
        let secure = Arc::clone(&listener);
        let service = hyper::service::service_fn(move |request| {
            std::future::ready(Ok::<_, Infallible>(respond(&secure, &request)))
        });
        let served = hyper::server::conn::http1::Builder::new()
            .keep_alive(false)
            .half_close(true)
            .max_buf_size(64 << 10)
            .serve_connection(TokioIo::new(connection), service);
        // An error here is the client's, and is not worth logging.
        listener.relays.spawn(served);
    }
}

fn respond<B>(listener: &Acceptor, request: &Request<B>) -> Response<String> {
    let response = Response::builder();
    let response = if let Some(token) = request.uri().path().strip_prefix(CHALLENGES) {
        let dir = &listener.entrance.https_dir;
        match acme::find_challenge(dir, |challenge| challenge.token == token) {
            Some(challenge) => response.body(challenge.authorization),
            None => response.status(StatusCode::NOT_FOUND).body(String::new()),
        }
    } else if let Some(location) = location(listener, request) {
        response
            .status(StatusCode::PERMANENT_REDIRECT)
            .header(header::LOCATION, location)
            // A browser would otherwise follow it for ever, even after a rollback to plain HTTP.
            .header(header::CACHE_CONTROL, "max-age=3600")
            .body(String::new())
    } else {
        response.status(StatusCode::MISDIRECTED_REQUEST).body(String::new())
    };
    response.expect("a name and a path that have been parsed are valid in a header")
}

/// A request for any other name than the listener's own is led to the first of those.
fn location<B>(listener: &Acceptor, request: &Request<B>) -> Option<String> {
    let certificate = listener.entrance.certificate.as_ref()?;
    let in_header = || Authority::try_from(request.headers().get(header::HOST)?.as_bytes()).ok();
    let asked = request.uri().authority().cloned().or_else(in_header);
    let host = asked.as_ref().map(|asked| asked.host().trim_end_matches('.').to_ascii_lowercase());
    let host = host
        .filter(|host| certificate.is_for(host.trim_matches(['[', ']'])))
        .or_else(|| certificate.names().into_iter().find(|name| !name.contains('*')))?;
    // A client that has asked for another port than this one is behind something that maps ports.
    let asked_port = asked.and_then(|asked| asked.port_u16()).unwrap_or(80);
    let is_direct = asked_port == listener.entrance.redirect.as_ref()?.address.port();
    let port = Some(listener.address.port()).filter(|&port| is_direct && port != 443);
    let port = port.map(|port| format!(":{port}")).unwrap_or_default();
    let target = request.uri().path_and_query().map(|target| target.as_str());
    let target = target.filter(|target| target.starts_with('/')).unwrap_or("/");
    Some(format!("https://{host}{port}{target}"))
}
