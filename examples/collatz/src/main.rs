//! Serves the Collatz sequence of a number, with one call to a component for each step.

mod server;
mod steps;
#[cfg(test)]
mod tests;

use weavelet::App;

fn app() -> App {
    App::new().add::<server::Server>().add::<steps::Tripler>().add::<steps::Halver>()
}

#[tokio::main]
async fn main() -> std::process::ExitCode {
    app().run().await
}
