//! Assembles and compiles the shaders in `shaders/`.

use std::sync::OnceLock;

use super::arguments::Dispatch;
use super::device::Device;

/// How a shader multiplies.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) enum Method {
    Shift,
    Tables,
}

impl Method {
    pub(crate) const ALL: [Self; 2] = [Self::Shift, Self::Tables];
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(super) enum Step {
    Fold,
    Map,
    Product,
}

/// How many sums an invocation keeps.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub(super) enum Tile {
    One,
    Four,
    Eight,
}

impl Tile {
    pub(super) fn holding(outputs: usize) -> Self {
        match outputs {
            ..=1 => Self::One,
            2..=4 => Self::Four,
            _ => Self::Eight,
        }
    }

    pub(super) fn rows(self) -> usize {
        [1, 4, 8][self as usize]
    }
}

pub(super) struct Shaders {
    pub(super) bindings: wgpu::BindGroupLayout,
    layout: wgpu::PipelineLayout,
    /// By method and step.
    modules: [[OnceLock<wgpu::ShaderModule>; 3]; 2],
    /// By method, step and tile.
    pipelines: [[[OnceLock<wgpu::ComputePipeline>; 3]; 3]; 2],
}

impl Shaders {
    pub(super) fn new(device: &Device) -> Self {
        // Code, coefficients, source and sink. Only the last is written.
        let entries = [0, 1, 2, 3].map(|binding| wgpu::BindGroupLayoutEntry {
            binding,
            visibility: wgpu::ShaderStages::COMPUTE,
            ty: wgpu::BindingType::Buffer {
                ty: wgpu::BufferBindingType::Storage { read_only: binding < 3 },
                has_dynamic_offset: false,
                min_binding_size: None,
            },
            count: None,
        });
        let descriptor = wgpu::BindGroupLayoutDescriptor { label: None, entries: &entries };
        let bindings = device.raw.create_bind_group_layout(&descriptor);
        let layout = device.raw.create_pipeline_layout(&wgpu::PipelineLayoutDescriptor {
            label: None,
            bind_group_layouts: &[Some(&bindings)],
            immediate_size: size_of::<Dispatch>() as u32,
        });
        Self { bindings, layout, modules: Default::default(), pipelines: Default::default() }
    }

    /// Compiles on first use. A failure shows in [`Device::check`].
    pub(super) fn pipeline(
        &self,
        device: &Device,
        method: Method,
        step: Step,
        tile: Tile,
    ) -> &wgpu::ComputePipeline {
        self.pipelines[method as usize][step as usize][tile as usize].get_or_init(|| {
            let module = &self.modules[method as usize][step as usize];
            let module = module.get_or_init(|| parse(device, source(method, step)));
            device.raw.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
                label: None,
                layout: Some(&self.layout),
                module,
                entry_point: None,
                compilation_options: wgpu::PipelineCompilationOptions {
                    constants: &[("ROWS", tile.rows() as f64)],
                    // Tables are written before they are read.
                    zero_initialize_workgroup_memory: false,
                },
                cache: None,
            })
        })
    }

    /// Plays a faulty driver, by changing the text of one shader before its first use.
    #[cfg(test)]
    pub(super) fn sabotage(&self, device: &Device, from: &str, to: &str) {
        let module = parse(device, source(Method::Shift, Step::Product).replace(from, to));
        self.modules[Method::Shift as usize][Step::Product as usize].set(module).unwrap();
    }
}

fn parse(device: &Device, source: String) -> wgpu::ShaderModule {
    let source = wgpu::ShaderSource::Wgsl(source.into());
    device.raw.create_shader_module(wgpu::ShaderModuleDescriptor { label: None, source })
}

fn source(method: Method, step: Step) -> String {
    let step = match step {
        Step::Fold => include_str!("../../../shaders/fold.wgsl"),
        Step::Map => include_str!("../../../shaders/map.wgsl"),
        Step::Product => include_str!("../../../shaders/product.wgsl"),
    };
    let method = match method {
        Method::Shift => include_str!("../../../shaders/shift.wgsl"),
        Method::Tables => include_str!("../../../shaders/tables.wgsl"),
    };
    [include_str!("../../../shaders/common.wgsl"), step, method].concat()
}
