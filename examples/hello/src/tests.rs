use weavelet::Result;
use weavelet::testing::Test;

use super::{Reverser, app};

#[weavelet::test(app)]
async fn text_is_reversed_by_characters(test: Test) -> Result<()> {
    let reverser = test.start()?.get::<dyn Reverser>().await?;
    assert_eq!(reverser.reverse("año").await?, "oña");
    Ok(())
}

#[weavelet::test(app)]
async fn the_greeting_has_the_name_reversed(test: Test) -> Result<()> {
    let address = test.start()?.listener("hello").await?;
    assert_eq!(harness::http::get(address, "/hello?name=Weaver")?.body, "Hello, revaeW!\n");
    Ok(())
}
