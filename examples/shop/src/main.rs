//! Runs the shop.

#[tokio::main]
async fn main() -> std::process::ExitCode {
    shop::app().run().await
}
