//! Finds out what this process is asked to be, and checks that it can.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use weavelet_wire::transport::acme::Store;
use weavelet_wire::transport::https::Certificate;
use weavelet_wire::transport::tls::Tls;
use weaver_topology::launch::{self, Inspection, Launch, Layers, NodeLaunch, TaskLaunch};
use weaver_topology::settings::{Secrets, has_met_literal_secret, met_references};
use weaver_topology::{
    Config, Environment, HTTPS_DIR, ListenerOptions, Manifest, Plan, Problem, Report, Topology,
};

use super::{Options, sockets};
use crate::app::{AppSettings, Assembly};
use crate::{App, TaskArgs};

/// Tells `weaver` that this binary is an app.
static MARKER: [u8; 25] = launch::marker(launch::MARKER_BACKWARDS, launch::VERSION);

pub(crate) struct Prepared {
    pub(crate) options: Options,
    pub(crate) supervised: bool,
    /// The index of the one task to run, and its arguments.
    pub(crate) task: Option<(usize, TaskArgs)>,
}

pub(super) fn describe_if_asked(mut app: App) -> App {
    // `App::run` will report a launch that cannot be read.
    if let Some(launch @ Launch { node: None, .. }) = own_launch(&mut Report::default()) {
        app.is_partial = true;
        inspect(app, &launch);
    }
    app
}

/// `None` after an error. If the app was only asked to describe itself, this does that and exits.
pub(super) fn prepare(app: App, report: &mut Report) -> Option<Prepared> {
    std::hint::black_box(&MARKER);
    let Some(launch) = own_launch(report) else { return alone(app, report) };
    let Some(node) = launch.node.clone() else { inspect(app, &launch) };

    let topology = node.overrides.read(&node.topology, report);
    let files = topology.iter().flat_map(|topology| topology.settings.clone()).collect();
    let config = Layers { files, ..launch.layers }.read(&launch.config, report);
    let app = config.map(|config| (assemble(app, &config, report), config));
    let known =
        app.as_ref().map(|((assembly, _), config)| (config.clone(), assembly.manifest.clone()));
    let checked = topology.and_then(|topology| node.check(topology, known, report));
    let ((assembly, settings), _) = app?;
    let Some((deployment, index)) = checked else {
        assembly.check_settings(&settings, |_| false, Secrets::Skip, report);
        return None;
    };
    let slot = node.overrides.slot.unwrap_or_default();
    let tasks = &assembly.manifest.tasks;
    let mut plan = if let Some(TaskLaunch { name, .. }) = &node.task {
        let missing =
            || report.add(Problem::error(format!("the app has no task `{name}`"), "try again"));
        let task = tasks.iter().position(|task| task.name == *name).ok_or_else(missing).ok()?;
        deployment.plan_for_task(task, slot)
    } else {
        let mut plan = deployment.plan(index, slot);
        plan.take_listeners_from(&environment(), &assembly.manifest, report);
        plan
    };
    node.complete(&mut plan);
    finish(assembly, settings, plan, node, report)
}

/// The whole app in a process that `weaver` has not started.
fn alone(app: App, report: &mut Report) -> Option<Prepared> {
    let path = std::env::var_os("SERVICEWEAVER_CONFIG").filter(|path| !path.is_empty());
    let mut config = match &path {
        Some(path) => Config::read(Path::new(path), report)?,
        None => Config::parse("weaver.toml", "", report)?,
    };
    let (assembly, settings) = assemble(app, &config, report);
    if path.is_some() {
        Topology::lend_local_listeners(&mut config);
    }
    let mut plan = Plan::single(&config, &assembly.manifest);
    plan.take_listeners_from(&environment(), &assembly.manifest, report);
    let prepared = finish(assembly, settings, plan, NodeLaunch::default(), report);
    if path.is_none() && report.has_errors() {
        let remedy =
            "if the app needs its settings, name the file: `SERVICEWEAVER_CONFIG=weaver.toml`";
        report.add(Problem::error("no weaver.toml has been read", remedy).warning());
    }
    prepared
}

/// The launch in the environment, unless it was only inherited from an app that started this one.
fn own_launch(report: &mut Report) -> Option<Launch> {
    let launch =
        serde_json::from_str::<Launch>(&std::env::var(launch::VARIABLE).ok()?).map_err(|error| {
            let message = format!("cannot read {}: {error}", launch::VARIABLE);
            report.add(Problem::error(message, "unset it; only `weaver` sets that variable"));
        });
    launch.ok().filter(|launch| match launch.node {
        Some(_) => launch.author == std::process::id(),
        None => launch.author == std::os::unix::process::parent_id(),
    })
}

fn environment() -> BTreeMap<String, String> {
    let text = |os: std::ffi::OsString| os.to_string_lossy().into_owned();
    std::env::vars_os().map(|(name, value)| (text(name), text(value))).collect()
}

fn assemble(app: App, config: &Config, report: &mut Report) -> (Assembly, AppSettings) {
    let assembly = Assembly::new(app, config, report);
    let settings = assembly.assign(config, environment(), report);
    (assembly, settings)
}

fn inspect(app: App, Launch { config, check_secrets, layers, .. }: &Launch) -> ! {
    let mut report = Report::default();
    let mut manifest = Manifest::default();
    let mut shown = Vec::new();
    // `weaver` has read the file too, and shows its mistakes, unless only this process fails to read it.
    let mut reading = Report::default();
    if let Some(config) = layers.read(config, &mut reading) {
        let (assembly, settings) = assemble(app, &config, &mut report);
        assembly.check_settings(&settings, |_| *check_secrets, Secrets::Files, &mut report);
        shown = settings.tables.shown();
        manifest = Manifest {
            has_literal_secrets: has_met_literal_secret(),
            secrets: Some(met_references()),
            literal_secrets: settings.tables.literal_secrets(),
            ..assembly.manifest.clone()
        };
        for (id, component) in manifest.components.iter_mut().enumerate() {
            component.credentials = assembly.credentials(&settings, id);
            component.is_stateless = component.failover || !assembly.may_use_state_dir(id);
            component.schedules = settings.schedules(id);
        }
        for (index, task) in manifest.tasks.iter_mut().enumerate() {
            task.credentials = assembly.credentials(&settings, assembly.task_part(index));
        }
        assembly.warn_of_lost_fields(&mut report);
    } else {
        report = reading;
    }
    let json = serde_json::to_string(&Inspection { manifest, report, settings: shown })
        .unwrap_or_default();
    // If `weaver` has gone, nobody needs the answer.
    let _ = writeln!(std::io::stdout(), "\n{}{json}", launch::INSPECTION_PREFIX);
    // What follows `App::run` in `main` is written for an app that has run.
    std::process::exit(0);
}

fn finish(
    assembly: Assembly,
    settings: AppSettings,
    plan: Plan,
    node: NodeLaunch,
    report: &mut Report,
) -> Option<Prepared> {
    let held = assembly.held_for(&assembly.roots(&plan));
    assembly.check_settings(&settings, |part| held[part], Secrets::All, report);
    let sockets = sockets::inherited(&plan, &node.sockets, report);
    let state_dir = state_dir(&plan, report);
    let load = |(name, options): (&String, &ListenerOptions)| {
        let certificate = match &options.domains {
            Some(domains) => {
                Store::open(&state_dir.join(HTTPS_DIR), &plan.acme.directory, domains).into()
            }
            None => {
                let loaded = Certificate::load(options.files.as_ref()?);
                loaded.map_err(|problem| report.add(problem)).ok()?
            }
        };
        Some((name.clone(), Arc::new(certificate)))
    };
    let certificates = plan.listener_options.iter().filter_map(load).collect();
    let heartbeat = plan
        .heartbeat
        .as_ref()
        .and_then(|url| url.url().map_err(|problem| report.add(problem)).ok());
    let leases = super::leases::stores(&assembly, &plan, report);
    let task = node.task.zip(plan.tasks.first()).map(|(launch, &task)| (task, launch.args.into()));
    if report.has_errors() {
        return None;
    }
    let help = "run `weaver certs`, and copy this node's files here";
    let tls = plan.tls.clone().map(|files| Tls::load(files, plan.node.as_str())).transpose();
    let tls = tls
        .map_err(|invalid| {
            report.add(Problem::error(invalid.cause, format!("{}; or {help}", invalid.remedy)))
        })
        .ok()?;
    // This is only a warning, since the certificate may be renewed while the node runs.
    if let Some(flaw) = tls.as_ref().and_then(Tls::flaw) {
        report.add(Problem::error(format!("peers will refuse this node: {flaw}"), help).warning());
    }
    let options = Options {
        locks_singletons: true,
        live_file: node.live_file,
        heartbeat,
        leases,
        tls: tls.map(Arc::new),
        certificates,
        sockets,
        ..Options::plain(
            &Arc::new(assembly),
            &Arc::new(settings),
            plan,
            &state_dir,
            &crate::telemetry::logs::process_sink(),
        )
    };
    Some(Prepared { options, supervised: node.supervised, task })
}

fn state_dir(plan: &Plan, report: &mut Report) -> PathBuf {
    let set = |name: &str| std::env::var_os(name).filter(|value| !value.is_empty());
    // systemd joins several with colons.
    let systemd = || std::env::split_paths(&set("STATE_DIRECTORY")?).next();
    if let Some(dir) = set("WEAVER_STATE_DIR").map(PathBuf::from).or_else(systemd) {
        return dir;
    }
    let dir_of = |app: &str| {
        weaver_topology::state_home().join(Environment::qualify(plan.environment.as_ref(), app))
    };
    let dir = dir_of(&plan.app);
    // An app with no `name` is called after its binary.
    let binary = std::env::current_exe().unwrap_or_default();
    let former = dir_of(&binary.file_name().unwrap_or_default().to_string_lossy());
    if !dir.exists() && weaver_topology::holds_state(&former) {
        let message = format!(
            "as `{}` the app starts with no state, and does not use what is in {}",
            plan.app,
            former.display()
        );
        let help = format!("to keep that, stop the app and move it to {}", dir.display());
        report.add(Problem::error(message, help).warning());
    }
    dir
}
