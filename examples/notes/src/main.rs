//! Runs the notes service.

use clap::Parser;

#[tokio::main]
async fn main() -> std::process::ExitCode {
    let app = notes::app(sqlx::migrate!()).describe_if_asked();
    app.supply(notes::Flags::parse()).run().await
}
