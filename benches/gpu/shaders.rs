//! The shaders against each other, on slots that are on the device. Every answer is checked.

use std::sync::Arc;

use criterion::Criterion;

use crate::Result;
use crate::backend::cpu::Cpu;
use crate::backend::gpu::Gpu;
use crate::backend::gpu::context::Context;
use crate::backend::gpu::probe::{self, Probe};
use crate::backend::gpu::shaders::{self, Method, Methods, Parse, Shaders};
use crate::backend::memory::MemoryJob;
use crate::plain::Plain;
use crate::program::random::rounds_of_bits;
use crate::program::{Builder, Program};
use crate::testing::Random;
use crate::timing::Contest;

/// Slots, and what a program's folds make of them.
struct Problem {
    len: usize,
    slots: Vec<u8>,
    answer: Vec<u8>,
}

impl Problem {
    fn new(program: &Program, len: usize, cpu: &Cpu) -> Result<Self> {
        let slots = Random::new(0).bytes(program.slots() * len);
        let blocks: Vec<&[u8]> = slots.chunks(len).collect();
        let answer = MemoryJob::new(program, &[], &blocks, len, 4096).run(cpu)?.output.concat();
        Ok(Self { len, slots, answer })
    }

    fn probe<'a>(&self, context: &'a Context, program: &Program) -> Result<Probe<'a>> {
        let mut probe = Probe::new(context, program, self.len)?;
        probe.upload(&self.slots, 1)?;
        Ok(probe)
    }

    /// A rate counts the slots once for each round.
    fn enter(
        &self,
        contest: &mut Contest,
        name: &str,
        context: &Context,
        program: &Program,
        rounds: usize,
    ) -> Result<()> {
        let mut probe = self.probe(context, program)?;
        probe.compute(1)?;
        contest.compare(&name.to_lowercase(), rounds * self.slots.len(), |it| probe.compute(it));
        assert!(probe.download(1)? == self.answer, "{name} is wrong");
        Ok(())
    }
}

fn by(method: Method, gpu: &Gpu) -> Context {
    Context { methods: Methods::all(method), ..gpu.context.clone() }
}

/// The methods of multiplying against a plain shader, and the transfers. Returns summary lines.
pub fn multiply(
    criterion: &mut Criterion,
    gpu: &Gpu,
    cpu: &Cpu,
    inputs: usize,
    outputs: usize,
) -> Result<Vec<String>> {
    let matrix = Random::new(1).bytes(inputs * outputs);
    let program = probe::program(&matrix, inputs);
    let problem = Problem::new(&program, 512 << 10, cpu)?;
    let mut contest =
        Contest::new(criterion, gpu.adapter.software, format!("{inputs} to {outputs}"));

    let mut probe = problem.probe(&gpu.context, &program)?;
    let plain = Plain::new(gpu, &probe, &matrix, inputs, problem.len);
    plain.compute(gpu, 1)?;
    assert!(probe.download(1)? == problem.answer, "the plain shader is wrong");
    contest.compare("plain", problem.slots.len(), |times| plain.compute(gpu, times));
    for method in Method::ALL {
        problem.enter(&mut contest, &format!("{method:?}"), &by(method, gpu), &program, 1)?;
    }

    contest.time("upload", problem.slots.len(), |times| probe.upload(&problem.slots, times));
    contest.time("readback", problem.answer.len(), |times| probe.download(times).map(drop));
    probe.compute(1)?;
    assert!(probe.download(1)? == problem.answer, "the transfers are wrong");
    Ok(contest.lines)
}

/// Rounds of eight users over 1,024 slots.
fn delivery(gpu: &Gpu, cpu: &Cpu, rounds: usize) -> Result<(Program, Problem)> {
    let program = rounds_of_bits(&mut Random::new(1), (1024, 1), rounds, 8);
    // A card needs many invocations to show its speed, and a software adapter has no time for them.
    let len = if gpu.adapter.software { 4 << 10 } else { 64 << 10 };
    let problem = Problem::new(&program, len, cpu)?;
    Ok((program, problem))
}

/// Folds by XOR against the general fold, by the device's better method, on one delivery.
pub fn xor(criterion: &mut Criterion, gpu: &Gpu, cpu: &Cpu, rounds: usize) -> Result<Vec<String>> {
    let (program, problem) = delivery(gpu, cpu, rounds)?;
    let mut contest = Contest::new(criterion, gpu.adapter.software, format!("rounds={rounds}"));
    problem.enter(&mut contest, "general", &gpu.context, &without_recipes(&program), rounds)?;
    for method in Method::ALL.into_iter().filter(|&it| it == Method::Masks || rounds >= 16) {
        let name = format!("xor by {method:?}");
        problem.enter(&mut contest, &name, &by(method, gpu), &program, rounds)?;
    }
    Ok(contest.lines)
}

fn without_recipes(program: &Program) -> Program {
    let mut builder = Builder::new(program.slots(), 1, 0);
    let first = builder.allocate(program.work_blocks());
    for fold in program.folds() {
        for (&target, &row) in fold.targets.iter().zip(&fold.rows) {
            let row = builder.row(program.rows().row(row as usize));
            builder.fold(target, row, fold.source);
        }
    }
    builder.finish(first, program.work_blocks())
}

/// What wgpu's loop counters and bounds checks cost, by XOR and in general.
pub fn checks(criterion: &mut Criterion, gpu: &Gpu, cpu: &Cpu) -> Result<Vec<String>> {
    const ROUNDS: usize = 32;
    let ways: [(&str, Parse); 3] = [
        ("all checks", |device, source| device.create_shader_module(descriptor(source))),
        ("bounds checks", shaders::parse),
        ("no checks", unchecked),
    ];
    let (by_xor, problem) = delivery(gpu, cpu, ROUNDS)?;
    let mut lines = Vec::new();
    for (kind, program) in [("general", &without_recipes(&by_xor)), ("xor", &by_xor)] {
        let mut contest =
            Contest::new(criterion, gpu.adapter.software, format!("checks in {kind}"));
        for (name, parse) in ways {
            let shaders = Arc::new(Shaders::new(&gpu.context.device, parse));
            let context = Context { shaders, ..gpu.context.clone() };
            problem.enter(&mut contest, name, &context, program, ROUNDS)?;
        }
        lines.append(&mut contest.lines);
    }
    Ok(lines)
}

fn descriptor(source: String) -> wgpu::ShaderModuleDescriptor<'static> {
    wgpu::ShaderModuleDescriptor { label: None, source: wgpu::ShaderSource::Wgsl(source.into()) }
}

#[allow(unsafe_code, reason = "it measures what the checks cost")]
fn unchecked(device: &wgpu::Device, source: String) -> wgpu::ShaderModule {
    let checks = wgpu::ShaderRuntimeChecks::unchecked();
    // SAFETY: the loops end, as `shaders::parse` says. A probe waits for the receipts of its uploads
    // before it computes, so the code is a checked program's, and the buffers are sized for that.
    unsafe { device.create_shader_module_trusted(descriptor(source), checks) }
}
