use std::sync::Arc;

use harness::http;
use weavelet::testing::Test;
use weavelet::{RemoteError, RemoteErrorKind, Result, async_trait};

use crate::app;
use crate::steps::{Odd, StepError};

#[weavelet::test(app)]
async fn the_sequence_comes_one_number_a_line(test: Test) -> Result<()> {
    let address = test.start()?.listener("collatz").await?;
    assert_eq!(http::get(address, "/?x=6")?.body, "6\n3\n10\n5\n16\n8\n4\n2\n1\n");
    for bad in
        ["/", "/?x=0", "/?x=-1", "/?x=six", "/?x=18446744073709551615", "/?x=18446744073709551616"]
    {
        assert_eq!(http::get(address, bad)?.status, 400, "{bad}");
    }
    Ok(())
}

#[weavelet::test(app)]
async fn errors_arrive_typed(test: Test) -> Result<()> {
    let odd = test.start()?.get::<dyn Odd>().await?;
    assert_eq!(odd.step(7).await, Ok(22));
    assert_eq!(odd.step(8).await, Err(StepError::WrongParity(8)));
    Ok(())
}

struct Down;

#[async_trait]
impl Odd for Down {
    async fn step(&self, _: u64) -> Result<u64, StepError> {
        Err(RemoteError::refused(RemoteErrorKind::Unavailable, "down").into())
    }
}

#[weavelet::test(app)]
async fn a_step_that_is_down_gives_a_503(test: Test) -> Result<()> {
    let address = test.fake::<dyn Odd>(Arc::new(Down)).start()?.listener("collatz").await?;
    assert_eq!(http::get(address, "/?x=4")?.status, 200);
    assert_eq!(http::get(address, "/?x=3")?.status, 503);
    Ok(())
}
