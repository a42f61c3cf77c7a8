//! Builds the command and the fixtures, when a test first needs them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use crate::succeed;

/// One way to build the Rust programs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Build {
    /// Unoptimised.
    Debug,
    /// Optimised, with source lines.
    Release,
    /// With LTO, no symbols and `panic = "abort"`.
    Stripped,
    /// Like `Release`, with frame pointers.
    FramePointers,
}

/// The root of the checkout.
pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("this package is in the workspace")
}

/// The running test is `TARGET/PROFILE/deps/NAME`.
fn target_folder() -> PathBuf {
    std::env::current_exe().expect("a test has a path").ancestors().nth(3).expect("cargo built it").into()
}

/// cargo, without the variables that it has set for this test. `ring` watches those, and would be built again with all that uses it.
fn cargo() -> Command {
    let mut cargo = Command::new(env!("CARGO"));
    let is_of_package = |name: &String| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    names.filter(is_of_package).for_each(|name| _ = cargo.env_remove(name));
    cargo.current_dir(repository());
    cargo
}

fn cargo_build(package: &'static str, build: Build) -> PathBuf {
    static BUILT: Mutex<BTreeSet<(&str, Build)>> = Mutex::new(BTreeSet::new());
    let (profile, folder, target) = match build {
        Build::Debug => ("dev", "debug", target_folder()),
        Build::Release => ("release", "release", target_folder()),
        Build::Stripped => ("stripped", "stripped", target_folder()),
        Build::FramePointers => ("release", "release", target_folder().join("frame-pointers")),
    };
    let mut built = BUILT.lock().unwrap_or_else(PoisonError::into_inner);
    if !built.contains(&(package, build)) {
        let mut cargo = cargo();
        // With the features of the whole workspace, what `cargo test` has built serves again.
        let packages = if build == Build::Debug { &["--workspace"][..] } else { &["--package", package] };
        cargo.args(["build", "--profile", profile]).args(packages);
        if build == Build::FramePointers {
            cargo.env("RUSTFLAGS", "-C force-frame-pointers=yes");
        }
        let output = cargo.arg("--target-dir").arg(&target).output().expect("cargo runs");
        assert!(output.status.success(), "{}", crate::stderr(&output));
        built.insert((package, build));
    }
    target.join(folder)
}

/// The `fiberscope` command, built with overflow checks.
pub fn fiberscope() -> Command {
    offline(Build::Debug)
}

/// The command as users build it, for benchmarks.
pub fn fiberscope_optimised() -> Command {
    offline(Build::Release)
}

fn offline(build: Build) -> Command {
    let mut command = Command::new(cargo_build("fiberscope", build).join("fiberscope"));
    command.env_remove("DEBUGINFOD_URLS");
    command
}

/// The same command, run by `sh` after `script`.
pub fn after_script(script: &str, command: &Command) -> Command {
    let mut shell = Command::new("sh");
    shell
        .args(["-ec", &format!("{script}; exec \"$0\" \"$@\"")])
        .arg(command.get_program())
        .args(command.get_args());
    shell
}

/// One of the programs in `fixtures/src/bin`, with its argument.
pub fn fixture(build: Build, name: &str, argument: &str) -> Command {
    let mut command = Command::new(cargo_build("fiberscope-fixtures", build).join(name));
    command.arg(argument);
    command
}

/// A program of `fixtures/scripts`.
pub fn script(interpreter: &str, file: &str, arguments: &[&str]) -> Command {
    let mut command = Command::new(interpreter);
    command.arg(repository().join("fixtures/scripts").join(file)).args(arguments);
    command
}

/// A program of `fixtures/python`, run by a Python that has uvloop and gevent.
pub fn on_python(file: &str, arguments: &[&str]) -> Command {
    let mut command = Command::new(std::env::var_os("SUBJECT_PYTHON").expect("run this through `tests/run`"));
    command.arg("-B").arg(repository().join("fixtures/python").join(file)).args(arguments);
    command
}

/// A Python that has `pyroscope-io` and `jsonschema`.
pub fn peers_python() -> Command {
    Command::new(std::env::var_os("PEERS_PYTHON").expect("run this through `tests/run`"))
}

/// `sh` with a script, as the first process of a PID namespace of its own. `$0` is `fiberscope`.
pub fn in_own_namespace(script: &str, fiberscope: &Command) -> Command {
    let mut command = Command::new("unshare");
    command
        .args(["--pid", "--mount-proc", "--kill-child", "sh", "-ec", script])
        .arg(fiberscope.get_program());
    command.env_remove("DEBUGINFOD_URLS");
    command
}

/// One way to build the programs on tokio.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokioBuild {
    /// The current tokio, unoptimised.
    Debug,
    /// The same, optimised and with types.
    Release,
    /// tokio 1.38 with parking_lot, LTO and types.
    Old,
}

/// The program of `fixtures/tokio`, or the build of it that `$TOKIO_FIXTURE` names.
pub fn on_tokio(build: TokioBuild) -> PathBuf {
    static OLD: OnceLock<PathBuf> = OnceLock::new();
    let old = || {
        let options = ["--release", "--locked", "--manifest-path", "fixtures/tokio/old/Cargo.toml"];
        build_into(&target_folder().join("old-tokio"), &options).join("release")
    };
    let folder = match (build, std::env::var_os("TOKIO_FIXTURE")) {
        (_, Some(program)) => return program.into(),
        (TokioBuild::Debug, _) => cargo_build("fiberscope-tokio-fixtures", Build::Debug),
        (TokioBuild::Release, _) => cargo_build("fiberscope-tokio-fixtures", Build::Release),
        (TokioBuild::Old, _) => OLD.get_or_init(old).clone(),
    };
    folder.join("awaits")
}

/// The server of `fixtures/tokio`, unoptimised.
pub fn axum_server() -> Command {
    let options = ["--workspace", "--features", "fiberscope-tokio-fixtures/server", "--bin", "axum_server"];
    Command::new(build_into(&target_folder(), &options).join("debug/axum_server"))
}

/// The executable of a test on tokio that deadlocks.
pub fn hanging_tokio_test() -> PathBuf {
    let options =
        ["test", "--no-run", "--workspace", "--test", "hangs", "--message-format", "json", "--target-dir"];
    let output = cargo().args(options).arg(target_folder()).output().expect("cargo runs");
    let executable = |line: &str| {
        let message: serde_json::Value = serde_json::from_str(line).ok()?;
        Some(message["executable"].as_str()?.into()).filter(|_| message["target"]["name"] == "hangs")
    };
    crate::stdout(&output)
        .lines()
        .find_map(executable)
        .unwrap_or_else(|| panic!("{}", crate::stderr(&output)))
}

/// The program on smol in `fixtures/tokio`, optimised.
pub fn on_smol() -> PathBuf {
    with_async_feature("smol", "on_smol")
}

/// The program with `tracing` spans in `fixtures/tokio`, optimised.
pub fn traced() -> PathBuf {
    with_async_feature("traced", "traced")
}

fn with_async_feature(feature: &str, program: &str) -> PathBuf {
    let options = ["--release", "-p", "fiberscope-tokio-fixtures", "--features", feature, "--bin", program];
    build_into(&target_folder(), &options).join("release").join(program)
}

fn build_into(target: &Path, options: &[&str]) -> PathBuf {
    let mut cargo = cargo();
    let output = cargo.arg("build").args(options).arg("--target-dir").arg(target).output();
    let output = output.expect("cargo runs");
    assert!(output.status.success(), "{}", crate::stderr(&output));
    target.into()
}

/// Compiles a file of `fixtures/c` into `folder`, with the `cc` that Rust links with.
pub fn compile(folder: &Path, file: &str, flags: &[&str]) -> PathBuf {
    compile_with("cc", folder, file, flags)
}

/// Like [`compile`], with another compiler.
pub fn compile_with(compiler: &str, folder: &Path, file: &str, flags: &[&str]) -> PathBuf {
    let program = folder.join(file).with_extension("");
    let source = repository().join("fixtures/c").join(file);
    succeed(Command::new(compiler).args(["-O2", "-pthread"]).arg(source).args(flags).arg("-o").arg(&program));
    program
}

/// Gives the program this many MiB of data and, if it `is_ticking`, a thread that keeps waking.
pub fn with_ballast(command: &mut Command, mebibytes: usize, is_ticking: bool) -> &mut Command {
    static LIBRARY: OnceLock<PathBuf> = OnceLock::new();
    let library = LIBRARY.get_or_init(|| compile(&target_folder(), "ballast.c", &["-shared", "-fPIC"]));
    command
        .env("LD_PRELOAD", library)
        .env("BALLAST", mebibytes.to_string())
        .envs(is_ticking.then_some(("TICKING", "1")))
}

/// A stripped copy of `program`, in `folder`.
pub fn strip(program: &Path, folder: &Path) -> PathBuf {
    succeed(Command::new("strip").arg(program).arg("-o").arg(folder.join("stripped")));
    folder.join("stripped")
}

/// One way to build a program on Boost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum BoostBuild {
    /// By g++ at -O2, with source lines.
    Optimised,
    /// By g++ at -O0.
    Unoptimised,
    /// By clang++ at -O2, static.
    Clang,
    /// With the Boost and g++ of Debian 13, static. It needs root.
    New,
}

/// A program of `fixtures/c` that uses Boost. Each takes seconds to compile, so the tests share them.
pub fn on_boost(build: BoostBuild, file: &'static str) -> PathBuf {
    type Compiled = BTreeMap<(BoostBuild, &'static str), Arc<OnceLock<PathBuf>>>;
    static COMPILED: Mutex<Compiled> = Mutex::new(BTreeMap::new());
    const LIBRARIES: [&str; 4] = ["-lboost_fiber", "-lboost_coroutine", "-lboost_context", "-lboost_thread"];
    let compile = || {
        let folder = target_folder().join(format!("boost/{build:?}"));
        std::fs::create_dir_all(&folder).expect("cargo has written there");
        let with = |compiler: &str, flags: &[&str]| {
            compile_with(compiler, &folder, file, &[&["-std=c++17"], flags, &LIBRARIES].concat())
        };
        match build {
            BoostBuild::Optimised => with("g++", &["-g"]),
            BoostBuild::Unoptimised => with("g++", &["-O0"]),
            BoostBuild::Clang => with("clang++", &["-static"]),
            BoostBuild::New => {
                let program = folder.join(file).with_extension("");
                succeed(with_peers("new_boost_compile", file).arg(&program).args(LIBRARIES));
                program
            }
        }
    };
    let once =
        COMPILED.lock().unwrap_or_else(PoisonError::into_inner).entry((build, file)).or_default().clone();
    once.get_or_init(compile).clone()
}

/// Calls a function of `tests/peers.sh`.
fn with_peers(function: &str, argument: &str) -> Command {
    let mut shell = Command::new("bash");
    shell.current_dir(repository()).args([
        "-ec",
        &format!(". tests/peers.sh; {function} \"$0\" \"$@\""),
        argument,
    ]);
    shell
}

/// One way to build a program on Go. None has symbols or DWARF.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum GoBuild {
    /// By Debian's Go, with no cgo.
    Pure,
    /// By Debian's Go, with cgo.
    Cgo,
    /// By the Go in `$NEW_GO`, with cgo, linked by `cc` to run at any address.
    New,
}

/// The program in `fixtures/go/stacks`.
pub fn on_go(build: GoBuild) -> PathBuf {
    static BUILT: [OnceLock<PathBuf>; 3] = [const { OnceLock::new() }; 3];
    let compile = || {
        let new = || std::env::var_os("NEW_GO").expect("run this through `tests/run`");
        let (mut go, flags) = match build {
            GoBuild::New => (Command::new(new()), ["-buildmode=pie", "-ldflags=-s -w -linkmode=external"]),
            _ => (Command::new("go"), ["-buildmode=exe", "-ldflags=-s -w"]),
        };
        let program = target_folder().join(format!("go/{build:?}/stacks"));
        go.env("CGO_ENABLED", if build == GoBuild::Pure { "0" } else { "1" })
            .envs([("CC", "cc"), ("GOTOOLCHAIN", "local")]);
        go.current_dir(repository().join("fixtures/go/stacks"))
            .args(["build", "-buildvcs=false"])
            .args(flags);
        let output = go.arg("-o").arg(&program).output().expect("`tests/run` installs Go");
        assert!(output.status.success(), "{}", crate::stderr(&output));
        program
    };
    BUILT[build as usize].get_or_init(compile).clone()
}

/// How a program gets its C library.
#[derive(Clone, Copy, Debug)]
pub enum Link {
    /// Linked in, at a fixed address.
    Static,
    /// Loaded, and the program at any address.
    Dynamic,
}

/// Compiles a program of `fixtures/ocaml` into `folder`.
pub fn compile_ocaml(folder: &Path, name: &str, link: Link) -> PathBuf {
    let program = folder.join(name);
    let mut shell = with_peers("ocaml_compile", name);
    succeed(shell.arg(&program).args(matches!(link, Link::Dynamic).then_some("dynamic")));
    program
}

/// As readelf gives it.
pub fn build_id(program: &Path) -> String {
    let notes = succeed(Command::new("readelf").arg("-n").arg(program));
    notes.lines().find_map(|line| line.trim().strip_prefix("Build ID: ")).expect("it has one").into()
}

/// The number of the first line of a source file that has `text`.
pub fn line_with(file: &str, text: &str) -> usize {
    let source = std::fs::read_to_string(repository().join(file)).expect("it is in the checkout");
    source.lines().position(|line| line.contains(text)).expect("it has that text") + 1
}
