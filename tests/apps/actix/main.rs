//! Serves the listener `web` with actix-web.

use std::time::Duration;

use actix_web::web::{self, Bytes, Data, Path};
use actix_web::{HttpRequest, HttpResponse};
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use weavelet::{Config, Listener, Result, Shutdown};

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
struct Settings {
    word: String,
    fails: bool,
}

/// Answers with the word, the scheme and the client's address, after this many milliseconds.
async fn wait(millis: Path<u64>, settings: Data<Settings>, request: HttpRequest) -> HttpResponse {
    tokio::time::sleep(Duration::from_millis(*millis)).await;
    let info = request.connection_info();
    let mut response =
        if settings.fails { HttpResponse::InternalServerError() } else { HttpResponse::Ok() };
    response.body(format!(
        "{} {} {}",
        settings.word,
        info.scheme(),
        info.peer_addr().unwrap_or_default()
    ))
}

async fn events() -> HttpResponse {
    let events = stream::iter([std::io::Result::Ok(Bytes::from("data: hello\n\n"))]);
    HttpResponse::Ok().content_type("text/event-stream").streaming(events.chain(stream::pending()))
}

struct Server(Listener, Config<Settings>);

#[weavelet::component(Main)]
impl Server {
    async fn start(web: Listener, settings: Config<Settings>) -> Result<Self> {
        Ok(Self(web, settings))
    }

    async fn run(&self, shutdown: Shutdown) -> Result<()> {
        let settings = Data::new(Settings::clone(&self.1));
        let factory = move || {
            actix_web::App::new()
                .app_data(settings.clone())
                .route("/wait/{millis}", web::get().to(wait))
                .route("/events", web::get().to(events))
        };
        self.0.clone().serve_actix(factory, shutdown).await
    }
}

#[tokio::main]
async fn main() -> std::process::ExitCode {
    weavelet::App::new().add::<Server>().run().await
}
