use weavelet::{App, Result};

struct Unmarked;
struct Odd;
struct Startless;
struct Blocking;

#[weavelet::component(Main)]
impl Odd {
    async fn start(_port: u16) -> Result<Self> {
        Ok(Self)
    }
}

#[weavelet::component(Main)]
impl Startless {}

#[weavelet::component(Main, eager)]
impl Blocking {
    fn start() -> Result<Self> {
        Ok(Self)
    }

    async fn run(&mut self) -> Result<()> {
        Ok(())
    }
}

fn main() {
    let _ = App::new().add::<Unmarked>();
}
