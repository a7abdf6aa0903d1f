//! `curl 'localhost:8000/hello?name=Weaver'` answers `Hello, revaeW!`.

use std::collections::HashMap;

use axum::{Router, extract::Query, routing::get};
use weavelet::{App, Listener, Ref, Result, Shutdown, async_trait};

#[weavelet::interface]
trait Reverser {
    async fn reverse(&self, text: &str) -> Result<String>;
}

#[derive(Default)]
struct ByChars;

#[weavelet::component(Reverser)]
impl ByChars {}

#[async_trait]
impl Reverser for ByChars {
    async fn reverse(&self, text: &str) -> Result<String> {
        Ok(text.chars().rev().collect())
    }
}

struct Server(Listener, Router);

#[weavelet::component(Main)]
impl Server {
    async fn start(reverser: Ref<dyn Reverser>, hello: Listener) -> Result<Self> {
        let greet = move |Query(query): Query<HashMap<String, String>>| async move {
            let name = query.get("name").map_or("World", String::as_str);
            Result::<_>::Ok(format!("Hello, {}!\n", reverser.reverse(name).await?))
        };
        Ok(Self(hello, Router::new().route("/hello", get(greet))))
    }

    async fn run(&self, shutdown: Shutdown) -> Result<()> {
        Ok(axum::serve(self.0.clone(), self.1.clone()).with_graceful_shutdown(shutdown).await?)
    }
}

fn app() -> App {
    App::new().add::<Server>().add::<ByChars>()
}

#[tokio::main]
async fn main() -> std::process::ExitCode {
    app().run().await
}

#[cfg(test)]
mod tests;
