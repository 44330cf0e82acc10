//! Runs `plain.wgsl` on a probe's buffers.

use wgpu::util::DeviceExt;

use crate::backend::gpu::Gpu;
use crate::backend::gpu::probe::Probe;
use crate::field;

pub struct Plain {
    pipeline: wgpu::ComputePipeline,
    bindings: wgpu::BindGroup,
    workgroups: [u32; 2],
}

impl Plain {
    /// `len` must be a multiple of a workgroup's 1,024 bytes.
    pub fn new(gpu: &Gpu, probe: &Probe, matrix: &[u8], inputs: usize, len: usize) -> Self {
        let device = &gpu.context.device.raw;
        let powers: Vec<u8> = field::powers(2).take(512).collect();
        let logarithm = |a| powers.iter().position(|&power| power == a).unwrap_or(0) as u8;
        let bytes = (0..=255).map(logarithm).chain(powers.iter().chain(matrix).copied());
        let tables = device.create_buffer_init(&wgpu::util::BufferInitDescriptor {
            label: None,
            contents: bytemuck::cast_slice(&bytes.map(u32::from).collect::<Vec<_>>()),
            usage: wgpu::BufferUsages::STORAGE,
        });
        let pipeline = device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
            label: None,
            layout: None,
            module: &device.create_shader_module(wgpu::include_wgsl!("plain.wgsl")),
            entry_point: None,
            compilation_options: wgpu::PipelineCompilationOptions {
                constants: &[("INPUTS", inputs as f64), ("WORDS", (len / 4) as f64)],
                ..Default::default()
            },
            cache: None,
        });
        let entries: Vec<_> = (0..)
            .zip([&tables, &probe.source[0], &probe.sink[0]])
            .map(|(binding, it)| wgpu::BindGroupEntry { binding, resource: it.as_entire_binding() })
            .collect();
        let bindings = device.create_bind_group(&wgpu::BindGroupDescriptor {
            label: None,
            layout: &pipeline.get_bind_group_layout(0),
            entries: &entries,
        });
        let workgroups = [len / 1024, matrix.len() / inputs].map(|count| count as u32);
        Self { pipeline, bindings, workgroups }
    }

    /// Returns when the device has made the product `times` over.
    pub fn compute(&self, gpu: &Gpu, times: u64) -> crate::Result<()> {
        // Submissions stay short for the watchdog, and queue up so that the device is never idle.
        let mut queued = std::collections::VecDeque::new();
        for _ in 0..times {
            let mut encoder = gpu.context.device.raw.create_command_encoder(&Default::default());
            let mut dispatch = encoder.begin_compute_pass(&Default::default());
            dispatch.set_pipeline(&self.pipeline);
            dispatch.set_bind_group(0, &self.bindings, &[]);
            dispatch.dispatch_workgroups(self.workgroups[0], self.workgroups[1], 1);
            drop(dispatch);
            queued.push_back(gpu.context.device.submit(encoder)?);
            if queued.len() == 8
                && let Some(oldest) = queued.pop_front()
            {
                gpu.context.device.wait(oldest, gpu.context.limits.deadline)?;
            }
        }
        for it in queued {
            gpu.context.device.wait(it, gpu.context.limits.deadline)?;
        }
        Ok(())
    }
}
