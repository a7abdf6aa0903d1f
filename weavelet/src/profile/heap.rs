//! Heap profiles. The feature makes jemalloc the allocator, sampling once in 512 KiB on average.

use weavelet_wire::control::Stack;

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

// SAFETY: jemalloc reads this symbol, as a pointer to a C string, before `main` begins.
#[expect(unsafe_code, reason = "sampling can be turned on only before the first allocation")]
#[unsafe(export_name = "malloc_conf")]
static OPTIONS: &[u8; 45] = b"prof:true,prof_active:true,lg_prof_sample:19\0";

pub(super) async fn take() -> Result<Vec<Stack>, String> {
    let dump = tokio::task::spawn_blocking(|| {
        let control =
            jemalloc_pprof::PROF_CTL.as_ref().ok_or("MALLOC_CONF has turned profiling off")?;
        let file = control.blocking_lock().dump().map_err(|error| error.to_string())?;
        let profile = jemalloc_pprof::parse_jeheap(std::io::BufReader::new(file), None)
            .map_err(|error| error.to_string())?;
        let stacks = profile.iter().map(|(stack, _)| Stack {
            frames: stack.addrs.iter().flat_map(|&address| functions_at(address)).collect(),
            weight: stack.weight as u64,
        });
        Ok(stacks.collect())
    });
    dump.await.map_err(|error| error.to_string())?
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
