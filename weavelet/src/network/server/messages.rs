//! The messages of gRPC requests and responses, as bytes.

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use http_body_util::{BodyStream, StreamBody};
use tonic::Status;
use tonic::metadata::MetadataValue;
use weavelet_wire::transport::grpc::RawCodec;

use super::{HttpRequest, HttpResponse};

/// The one message of a unary request. `admit` is told the size of each part as it arrives.
pub(super) async fn read(
    request: HttpRequest,
    limit: usize,
    mut admit: impl FnMut(usize) -> Result<(), Status> + Send + 'static,
) -> Result<Bytes, Status> {
    let mut is_first = true;
    let parts = BodyStream::new(request.into_body()).map(move |part| {
        let part = part.map_err(|error| Status::from_error(error.into()))?;
        // A message begins with a flag for compression.
        if let Some(&flag) = part.data_ref().and_then(|data| data.first())
            && std::mem::take(&mut is_first)
            && flag == 1
        {
            let mut status =
                Status::unimplemented("a node takes no compressed message; turn compression off");
            status
                .metadata_mut()
                .insert("grpc-accept-encoding", MetadataValue::from_static("identity"));
            return Err(status);
        }
        admit(part.data_ref().map_or(0, Bytes::len)).map(|()| part)
    });
    let mut messages =
        tonic::Streaming::new_request(RawCodec, StreamBody::new(parts), None, Some(limit));
    messages
        .message()
        .await?
        .ok_or_else(|| Status::invalid_argument("the request holds no message"))
}

pub(super) fn respond(
    messages: impl Stream<Item = Result<Bytes, Status>> + Send + 'static,
) -> HttpResponse {
    let body =
        tonic::codec::EncodeBody::new_server(RawCodec, messages, None, Default::default(), None);
    let mut response = HttpResponse::new(tonic::body::Body::new(body));
    response.headers_mut().insert(http::header::CONTENT_TYPE, tonic::metadata::GRPC_CONTENT_TYPE);
    response
}
