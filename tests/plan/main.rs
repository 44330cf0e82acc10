//! The planner, against the theorems and against real placements.

#![cfg(feature = "cli")]

mod budget;
mod bytes;
mod caveats;
mod choice;
#[path = "../common/mod.rs"]
mod common;
#[path = "../common/generated.rs"]
mod generated;
mod honesty;
mod limits;
mod log_formats;
mod logs;
mod planned_sites;
mod points;
mod report;
mod tiers;
mod traffic;

use serde_json::Value;

/// A line of `tradeoff.csv`, which has the theorems' exact values for four systems.
struct Row {
    users: u32,
    active: u32,
    slots: u32,
    scheme: &'static str,
    t: u32,
    /// Memory, load and subpacketization.
    values: [&'static str; 3],
}

impl Row {
    fn system(&self) -> (u32, u32, u32) {
        (self.users, self.active, self.slots)
    }
}

fn theorems() -> Vec<Row> {
    let row = |line: &'static str| {
        let fields: Vec<&str> = line.split(',').collect();
        let [users, active, slots, t] = [0, 1, 2, 4].map(|index| fields[index].parse().unwrap());
        Row {
            users,
            active,
            slots,
            scheme: fields[3],
            t,
            values: [fields[5], fields[6], fields[7]],
        }
    };
    include_str!("tradeoff.csv").lines().skip(1).map(row).collect()
}

fn plan_command((users, active, slots): (u32, u32, u32)) -> String {
    format!("plan --users {users} --active {active} --slots {slots}")
}

#[track_caller]
fn point<'a>(plan: &'a Value, scheme: &str, t: u32) -> &'a Value {
    let mut points = plan["points"].as_array().unwrap().iter();
    points.find(|point| point["scheme"] == scheme && point["t"] == t).expect("it is listed")
}

/// What a command that must succeed writes to standard error.
#[track_caller]
fn warnings(sandbox: &common::Sandbox, line: &str) -> String {
    String::from_utf8(common::succeeded(sandbox.command(line).output().unwrap()).stderr).unwrap()
}

/// The value of `5/3` or `1`.
fn value_of(exact: &str) -> f64 {
    let (numerator, denominator) = exact.split_once('/').unwrap_or((exact, "1"));
    numerator.parse::<f64>().unwrap() / denominator.parse::<f64>().unwrap()
}

/// Has these users of the placement in `site` fetch `f0`, `f1`, ... through one broadcast, `out`.
fn fetch(sandbox: &common::Sandbox, site: &str, users: u32) {
    let mut requests = String::new();
    for user in 1..=users {
        sandbox.ok(&format!("request {site}/user-{user} f{} --out request-{user}", user - 1));
        requests += &format!(" request-{user}");
    }
    sandbox.ok(&format!("deliver lib {requests} --site {site} --out out"));
    for user in 1..=users {
        sandbox.ok(&format!("decode {site}/user-{user} out --out file"));
        assert!(sandbox.read("file") == sandbox.read(format!("lib/f{}", user - 1)), "{site}");
    }
}
