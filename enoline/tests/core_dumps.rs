//! Core dumps are a setting of the whole process, so this test has a program to itself.

use enoline::{Config, Engine};
use rustix::process::{DumpableBehavior, dumpable_behavior};

#[test]
fn starting_an_engine_turns_core_dumps_off() {
    let directory = tempfile::tempdir().unwrap();
    let device = format!("vhost:{}", directory.path().join("link").display());
    let default = Config::new(device.parse().unwrap(), "10.0.0.1/24".parse().unwrap());
    let mut debugging = default.clone();
    debugging.core_dumps = true;

    drop(Engine::start(&debugging).unwrap());
    assert_eq!(dumpable_behavior(), Ok(DumpableBehavior::Dumpable));
    let _engine = Engine::start(&default).unwrap();
    assert_eq!(dumpable_behavior(), Ok(DumpableBehavior::NotDumpable));
}
