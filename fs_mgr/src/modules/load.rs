//! Loads the listed modules, each after all that it needs.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, OnceLock, PoisonError, RwLock};
use std::{fmt, io};

use super::index::{Index, Module};
use crate::parallel::{self, lock};
use crate::world::{FileKind, Program, World};

/// The longest chain of dependencies that is followed; real ones stay under 30.
const MAX_DEPTH: usize = 256;
/// An option for the loader, not the module: load nothing else meanwhile.
const SEQUENTIAL: &str = "load_sequential=1";

pub(crate) struct Request<'a> {
    /// `modules.load`, or the variant for this boot mode.
    pub list: &'a str,
    pub params: &'a fstab::Params,
    pub threads: usize,
    /// Go on past a module that fails.
    pub keep_going: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Outcome {
    /// In the order that they were loaded.
    pub loaded: Vec<String>,
    pub failures: Vec<Failure>,
}

/// A module that did not load.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Failure {
    pub module: String,
    pub reason: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "module {} did not load: {}", self.module, self.reason)
    }
}

/// Loads from the first folder that yields any module. Where none does, the failures of all are returned.
pub(crate) fn load(world: &dyn World, request: &Request<'_>) -> Outcome {
    let mut fruitless = Outcome::default();
    let Ok(names) = world.names(super::ROOT, FileKind::Folder) else { return fruitless };
    for folder in super::folders(&names, &world.kernel()) {
        let outcome = load_folder(world, request, &folder);
        if !outcome.loaded.is_empty() {
            return outcome;
        }
        fruitless.failures.extend(outcome.failures);
    }
    fruitless
}

fn load_folder(world: &dyn World, request: &Request<'_>, folder: &str) -> Outcome {
    let list = if world.exists(&format!("{folder}/{}", request.list)) {
        request.list
    } else {
        "modules.load"
    };
    let outcome = Mutex::new(Outcome::default());
    let index =
        Index::parse(folder, list, &|file| match world.read_text(&format!("{folder}/{file}")) {
            Err(error) if error.kind() == io::ErrorKind::InvalidData && file == list => {
                lock(&outcome).failures.push(Failure {
                    module: format!("list {folder}/{file}"),
                    reason: error.to_string(),
                });
                None
            }
            text => text.ok(),
        });
    let mut progress = BTreeMap::new();
    progress.extend(index.modules.keys().map(|name| (name.as_str(), Inserted::new())));
    let loader = Loader {
        world,
        params: request.params,
        folder,
        index: &index,
        progress,
        alone: RwLock::new(()),
        outcome,
    };
    let stop = AtomicBool::new(false);
    parallel::each(request.threads, index.listed().len(), &|place| {
        let name = &index.listed()[place];
        if !stop.load(Ordering::Relaxed)
            && let Err(failure) = loader.listed(name)
            && !index.is_blocked(name)
        {
            stop.store(!request.keep_going, Ordering::Relaxed);
            let failures = &mut lock(&loader.outcome).failures;
            failures.extend(Some(failure).filter(|failure| !failures.contains(failure)));
        }
    });
    loader.outcome.into_inner().unwrap_or_else(PoisonError::into_inner)
}

/// A second thread that needs the module waits here. Only the system call runs inside, so waits form no cycle.
type Inserted = OnceLock<Result<(), Failure>>;

struct Loader<'a> {
    world: &'a dyn World,
    params: &'a fstab::Params,
    folder: &'a str,
    index: &'a Index,
    progress: BTreeMap<&'a str, Inserted>,
    alone: RwLock<()>,
    outcome: Mutex<Outcome>,
}

/// Where one thread is in the dependencies of a listed module.
#[derive(Default)]
struct Trail<'a> {
    /// The modules that it is loading this one for.
    waiting: Vec<&'a str>,
    /// `post:` soft dependencies that failed, perhaps because they need one of those.
    postponed: Vec<&'a str>,
    /// The modules that lack a dependency, so that none is tried again before another has loaded.
    unmet: BTreeMap<&'a str, Failure>,
}

impl<'a> Loader<'a> {
    fn listed(&self, name: &str) -> Result<(), Failure> {
        let mut trail = Trail::default();
        let result = self.by_any_name(name, &mut trail);
        while !trail.postponed.is_empty() {
            for wish in std::mem::take(&mut trail.postponed) {
                let _ = self.by_any_name(wish, &mut trail);
            }
        }
        result
    }

    /// Loads every module that `name` may mean; one is enough.
    fn by_any_name(&self, name: &str, trail: &mut Trail<'a>) -> Result<(), Failure> {
        let known = self
            .index
            .candidates(name)
            .into_iter()
            .filter_map(|name| self.index.modules.get_key_value(&name));
        let results = known.filter_map(|(name, module)| {
            Some(self.with_needs(name, module, module.path.as_deref()?, trail))
        });
        let unlisted = || Failure {
            module: name.to_owned(),
            reason: format!("{}/modules.dep does not list it", self.folder),
        };
        results.reduce(Result::or).unwrap_or_else(|| Err(unlisted()))
    }

    fn with_needs(
        &self,
        name: &'a str,
        module: &'a Module,
        path: &str,
        trail: &mut Trail<'a>,
    ) -> Result<(), Failure> {
        let fail =
            |reason: &str| Err(Failure { module: name.to_owned(), reason: reason.to_owned() });
        let Some(progress) = self.progress.get(name) else { return fail("it is unknown") };
        if let Some(done) =
            progress.get().cloned().or_else(|| trail.unmet.get(name).cloned().map(Err))
        {
            return done;
        } else if module.blocked {
            return fail("it is on the blocklist");
        } else if trail.waiting.contains(&name) {
            return fail("its dependencies form a cycle");
        } else if trail.waiting.len() == MAX_DEPTH {
            return fail("it ends a chain of more than 256 dependencies");
        }
        trail.waiting.push(name);
        let result = self.needs(name, module, trail).and_then(|()| {
            module.before.iter().for_each(|wish| _ = self.by_any_name(wish, trail));
            progress.get_or_init(|| self.insert(name, module, path)).clone()
        });
        if result.is_ok() {
            trail.unmet.clear();
            for wish in &module.after {
                if self.by_any_name(wish, trail).is_err() {
                    trail.postponed.push(wish);
                }
            }
        }
        trail.waiting.pop();
        result
    }

    fn needs(&self, name: &'a str, module: &Module, trail: &mut Trail<'a>) -> Result<(), Failure> {
        // What needs a module that is still waiting on its soft dependencies may well load later.
        let early = |need: &String| {
            trail.waiting.contains(&need.as_str())
                && self.progress.get(need.as_str()).is_some_and(|need| need.get().is_none())
        };
        if let Some(need) = module.needs.iter().find(|need| early(need)) {
            return Err(Failure {
                module: need.clone(),
                reason: "its dependencies form a cycle".to_owned(),
            });
        }
        module
            .needs
            .iter()
            .rev()
            .try_for_each(|need| self.by_any_name(need, trail))
            .inspect_err(|failure| _ = trail.unmet.insert(name, failure.clone()))
    }

    fn insert(&self, name: &str, module: &Module, path: &str) -> Result<(), Failure> {
        let own = module.options.clone().or_else(|| self.computed_options(module));
        let passed = self
            .params
            .module_options()
            .filter(|(module, _)| super::canonical_name(module) == name)
            .map(|(_, option)| option);
        let options = own.as_deref().into_iter().chain(passed).collect::<Vec<_>>().join(" ");
        let _turn = if options.contains(SEQUENTIAL) {
            (None, self.alone.write().ok())
        } else {
            (self.alone.read().ok(), None)
        };
        match self.world.load_module(path, options.replace(SEQUENTIAL, "").trim_ascii()) {
            Ok(()) => lock(&self.outcome).loaded.push(name.to_owned()),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            Err(error) => {
                return Err(Failure {
                    module: name.to_owned(),
                    reason: self.reason(name, path, &error),
                });
            }
        }
        Ok(())
    }

    fn computed_options(&self, module: &Module) -> Option<String> {
        let (user, command) = module.options_from.as_ref()?;
        let uid =
            [("root", 0), ("system", 1000), ("radio", 1001), ("shell", 2000), ("nobody", 9999)]
                .iter()
                .find(|(name, _)| name == user)?
                .1;
        let words: Vec<&str> = command.split(' ').collect();
        let (path, args) = words.split_first()?;
        let finished = self
            .world
            .run(&Program { path, args, uid, on_console: false })
            .ok()
            .filter(|finished| finished.code == Some(0))?;
        Some(finished.output[0].trim_ascii().to_owned())
    }

    /// The errno says little ("Exec format error"); the kernel's log names the version magic or the symbol.
    fn reason(&self, name: &str, path: &str, error: &io::Error) -> String {
        let about = |line: &String| {
            line.strip_prefix(name)?
                .strip_prefix(": ")
                .filter(|said| !said.contains("taint"))
                .map(str::to_owned)
        };
        let said: Vec<String> = self.world.kernel_log().iter().filter_map(about).take(3).collect();
        if !said.is_empty() {
            format!("the kernel says \"{}\"", said.join("; "))
        } else if !self.world.exists(path) {
            format!("{path} does not exist")
        } else if !path.ends_with(".ko")
            && matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EOPNOTSUPP))
        {
            format!(
                "the kernel cannot decompress {path} (CONFIG_MODULE_DECOMPRESS handles only the kernel's own format)"
            )
        } else {
            format!("{path}: {error}")
        }
    }
}
