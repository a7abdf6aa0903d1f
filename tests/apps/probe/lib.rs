//! An app that does whatever a test asks: `Main` serves HTTP, and calls `Back`, by way of `Middle`
//! if told to. Each of the binary's arguments adds components or changes the graph.

mod back;
mod extras;
mod failover;
mod feed;
mod front;
mod jobs;
mod mail;
mod servers;

use std::sync::OnceLock;

use weavelet::App;

/// Which build this is.
static VERSION: OnceLock<&str> = OnceLock::new();

/// Runs the app. `versioned` adds the components that differ between builds.
pub async fn main(version: &'static str, versioned: fn(App) -> App) -> std::process::ExitCode {
    VERSION.get_or_init(|| version);
    let mut app = App::new()
        .add::<front::Server>()
        .add::<back::Relay>()
        .add::<back::Worker>()
        .validate(back::Settings::validate);
    for argument in std::env::args().skip(1) {
        app = if argument == "versioned" { versioned(app) } else { extras::add(app, &argument) };
    }
    app.run().await
}
