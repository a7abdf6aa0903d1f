//! Runs one of the app's tasks.

use std::mem::ManuallyDrop;
use std::sync::Arc;

use futures_util::future::try_join_all;

use super::Node;
use crate::base::context::Scope;
use crate::base::lock;
use crate::telemetry::trace;
use crate::{Error, Result, TaskArgs};

impl Node {
    /// Runs the task with this index, which the node must hold, after starting what it needs.
    pub(crate) async fn run_task(self: &Arc<Self>, task: usize, args: TaskArgs) -> Result<()> {
        let info = &self.graph.assembly.manifest.tasks[task];
        let id = self.graph.assembly.task_part(task);
        let part =
            self.graph.part(id).ok_or_else(|| Error::msg("this node does not hold the task"))?;
        // A task that is interrupted may still have work under way, so it keeps its lock until the exit.
        let mut held = ManuallyDrop::new(None);
        let run = async {
            let path = self
                .supplier
                .info
                .state_dir()
                .map(|dir| dir.join(format!(".task-{}.lock", info.name)));
            if info.is_release {
                *held = Some(lock::acquire(&path?, &info.name, lock::Excludes::All).await?);
            }
            try_join_all(
                self.graph
                    .prerequisites(part)
                    .map(|id| self.ensure_started(id))
                    .collect::<Vec<_>>(),
            )
            .await?;
            self.supplier.network.settled().await;
            let start = &self.graph.assembly.parts[id].recipe.start;
            part.hook(|| async {
                let (trace, span) = trace::begin_job(&info.name);
                Scope::replace_trace(Some(trace));
                start(self.supplier.supply(&self.graph, part, &args)?).await?;
                span.into_iter().for_each(|mut span| span.succeed());
                Ok(())
            })
            .await
        };
        let result = run.await;
        drop(held.take());
        result.map_err(|error| error.context(format_args!("the task `{}` failed", info.name)))
    }

    /// Runs the release tasks that the node holds, in order.
    pub(crate) async fn run_release_tasks(self: &Arc<Self>) -> Result<()> {
        for task in self.graph.assembly.manifest.release_tasks() {
            if self.graph.part(self.graph.assembly.task_part(task)).is_some() {
                self.run_task(task, TaskArgs::default()).await?;
            }
        }
        Ok(())
    }

    /// Asks the task to wind up. False if it has no `Shutdown` to learn that from.
    pub(crate) fn interrupt_task(&self, task: usize) -> bool {
        let id = self.graph.assembly.task_part(task);
        self.graph.part(id).inspect(|part| part.lifecycle.shutdown.cancel());
        let mut bindings = self.graph.assembly.parts[id].bindings.iter();
        bindings.any(|binding| matches!(binding, crate::app::Binding::Shutdown))
    }
}
