//! Heap profiles. The feature makes jemalloc the allocator, sampling once in 512 KiB on average.

use std::ffi::CString;

use weavelet_wire::operator::control::Stack;

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

// SAFETY: jemalloc reads this symbol, as a pointer to a C string, before `main` begins.
#[expect(unsafe_code, reason = "sampling can be turned on only before the first allocation")]
#[unsafe(export_name = "malloc_conf")]
static OPTIONS: &[u8; 45] = b"prof:true,prof_active:true,lg_prof_sample:19\0";

pub(super) async fn take() -> Result<Vec<Stack>, String> {
    let stacks = tokio::task::spawn_blocking(|| {
        let dump = dump().map_err(|error| format!("jemalloc cannot write its profile: {error}"))?;
        let samples = parse(&dump).ok_or("jemalloc's profile has an unknown form")?;
        let stack = |(addresses, weight): (Vec<usize>, u64)| Stack {
            frames: addresses.into_iter().rev().flat_map(functions_at).collect(),
            weight,
        };
        Ok(samples.into_iter().map(stack).collect())
    });
    stacks.await.map_err(|error| error.to_string())?
}

/// The crate `jemalloc_pprof` does this too, but turns off prost's recursion limit for the whole app.
fn dump() -> crate::Result<String> {
    let file = tempfile::NamedTempFile::new()?;
    let path = CString::new(file.path().as_os_str().as_encoded_bytes())?;
    #[expect(unsafe_code, reason = "jemalloc's control interface is untyped")]
    // SAFETY: `prof.dump` takes a `const char *`, and reads it only during the call.
    unsafe { tikv_jemalloc_ctl::raw::write(b"prof.dump\0", path.as_ptr()) }
        .map_err(crate::Error::msg)?;
    Ok(String::from_utf8_lossy(&std::fs::read(file.path())?).into_owned())
}

/// Each stack, innermost address first, with the bytes that it holds. The format is in jemalloc(3).
fn parse(dump: &str) -> Option<Vec<(Vec<usize>, u64)>> {
    let interval: f64 = dump.lines().next()?.strip_prefix("heap_v2/")?.parse().ok()?;
    let sample = |entry: &str| {
        let (stack, counts) = entry.split_once("t*:")?;
        let address = |word: &str| usize::from_str_radix(word.strip_prefix("0x")?, 16).ok();
        let mut numbers =
            counts.split_whitespace().map(|word| word.trim_end_matches(':').parse::<f64>());
        let objects = numbers.next()?.ok()?;
        let bytes = numbers.next()?.ok()?;
        // The chance that an allocation of this size is sampled.
        let chance = -(-bytes / objects / interval).exp_m1();
        Some((
            stack.split_whitespace().map(address).collect::<Option<_>>()?,
            (bytes / chance) as u64,
        ))
    };
    dump.split("\n@").skip(1).map(sample).collect()
}

/// The function at `address`, then those inlined into it.
fn functions_at(address: usize) -> Vec<String> {
    let mut names = Vec::new();
    backtrace::resolve(std::ptr::without_provenance_mut(address), |symbol| {
        names.extend(symbol.name().map(|name| format!("{name:#}")));
    });
    names.reverse();
    names
}
