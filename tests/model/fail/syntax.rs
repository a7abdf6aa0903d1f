struct Hasty;

#[weavelet::component(Main)]
impl Hasty {
    async fn start() -> weavelet::Result<Self> {
        let _one = 1
        Ok(Self)
    }
}

fn main() {}
