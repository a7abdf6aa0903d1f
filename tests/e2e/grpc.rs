//! What gRPC and HTTP/2 ask of a server.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::{ONE, probe};

#[test]
fn an_idle_grpc_connection_is_told_to_go_away() {
    const GOAWAY: u8 = 7;
    let site = probe("", ONE);
    let _all = site.start(["all"]);
    let mut idle = TcpStream::connect(site.address("all")).unwrap();
    idle.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0").unwrap();
    idle.set_read_timeout(Some(harness::PATIENCE)).unwrap();
    let mut head = [0; 9];
    while head[3] != GOAWAY {
        idle.read_exact(&mut head).unwrap();
        idle.read_exact(&mut vec![0; usize::from(head[2])]).unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_compressed_request_is_unimplemented() {
    let site = probe("", ONE);
    let _all = site.start(["all"]);
    let endpoint = tonic::transport::Endpoint::try_from(format!("http://{}", site.address("all")));
    let channel = endpoint.unwrap().connect().await.unwrap();
    for path in ["probe.Back/settings", "grpc.health.v1.Health/Check"] {
        let body = tonic::body::Body::new(axum::body::Body::from(&b"\x01\0\0\0\x02\x1f\x8b"[..]));
        let request =
            http::Request::post(format!("http://all/{path}")).header("grpc-encoding", "gzip");
        let response =
            tower::ServiceExt::oneshot(channel.clone(), request.body(body).unwrap()).await.unwrap();
        assert_eq!(response.headers()["grpc-status"], "12");
        assert_eq!(response.headers()["grpc-accept-encoding"], "identity");
    }
}
