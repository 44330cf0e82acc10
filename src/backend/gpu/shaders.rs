//! Assembles and compiles the shaders in `shaders/`.

use std::collections::BTreeMap;
use std::sync::Mutex;

use super::arguments::Dispatch;
use super::device::Device;
use crate::sync::locked;

/// How a shader does its arithmetic.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub(crate) enum Method {
    /// In registers alone.
    Masks,
    /// By look-ups in workgroup memory.
    Tables,
}

impl Method {
    pub(crate) const ALL: [Self; 2] = [Self::Masks, Self::Tables];
}

/// The method for each kind of arithmetic, wherever the work suits both.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) struct Methods {
    pub(crate) multiply: Method,
    pub(crate) xor: Method,
}

impl Methods {
    pub(crate) fn all(method: Method) -> Self {
        Self { multiply: method, xor: method }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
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

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub(super) enum Shader {
    Multiply(Step, Tile, Method),
    /// A fold by rows of bits.
    Xor(Method),
}

impl Shader {
    pub(super) fn step(self) -> Step {
        match self {
            Self::Multiply(step, ..) => step,
            Self::Xor(_) => Step::Fold,
        }
    }

    fn source(self) -> String {
        macro_rules! wgsl {
            ($($name:literal),+) => {
                concat!($(include_str!(concat!("../../../shaders/", $name, ".wgsl"))),+)
            };
        }
        let step = match self.step() {
            Step::Fold => wgsl!("fold"),
            Step::Map => wgsl!("map"),
            Step::Product => wgsl!("product"),
        };
        let arithmetic = match self {
            Self::Multiply(.., Method::Masks) => wgsl!("multiply", "multiply_masks", "independent"),
            Self::Multiply(.., Method::Tables) => wgsl!("multiply", "multiply_tables"),
            Self::Xor(Method::Masks) => wgsl!("xor", "xor_masks", "independent"),
            Self::Xor(Method::Tables) => wgsl!("xor", "xor_tables"),
        };
        [wgsl!("common"), step, arithmetic].concat()
    }
}

/// Turns a shader's text into a module. Tests and benchmarks have their own ways.
pub(crate) type Parse = fn(&wgpu::Device, String) -> wgpu::ShaderModule;

/// Leaves out wgpu's counter in every loop, but keeps its bounds checks: addresses come from
/// `code`, and a device that drops an upload runs on whatever that buffer held.
#[allow(unsafe_code, reason = "only the caller can vouch that a shader's loops end")]
pub(crate) fn parse(device: &wgpu::Device, source: String) -> wgpu::ShaderModule {
    let source = wgpu::ShaderSource::Wgsl(source.into());
    let descriptor = wgpu::ShaderModuleDescriptor { label: None, source };
    let checks = wgpu::ShaderRuntimeChecks { force_loop_bounding: false, ..Default::default() };
    // SAFETY: the text is from `shaders/`, where each loop steps a counter towards a fixed bound.
    // That is a constant, a field of at most 16 bits from a header, or a slot's place in a panel,
    // which is below 2^31 as a buffer has at most 2^28 bytes. So no counter wraps, and all end.
    unsafe { device.create_shader_module_trusted(descriptor, checks) }
}

pub(crate) struct Shaders {
    pub(super) bindings: wgpu::BindGroupLayout,
    layout: wgpu::PipelineLayout,
    parse: Parse,
    pipelines: Mutex<BTreeMap<Shader, wgpu::ComputePipeline>>,
}

impl Shaders {
    pub(crate) fn new(device: &Device, parse: Parse) -> Self {
        // Code, coefficients, source, sink and tally. Only the last two are written.
        let entries = [0, 1, 2, 3, 4].map(|binding| wgpu::BindGroupLayoutEntry {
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
        Self { bindings, layout, parse, pipelines: Mutex::default() }
    }

    /// Compiles on first use. A failure shows in [`Device::check`].
    pub(super) fn pipeline(&self, device: &Device, shader: Shader) -> wgpu::ComputePipeline {
        let compile = || {
            let rows = match shader {
                Shader::Multiply(_, tile, _) => Some(("ROWS", tile.rows() as f64)),
                Shader::Xor(_) => None,
            };
            device.raw.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
                label: None,
                layout: Some(&self.layout),
                module: &(self.parse)(&device.raw, shader.source()),
                entry_point: None,
                compilation_options: wgpu::PipelineCompilationOptions {
                    constants: rows.as_slice(),
                    // Tables are written before they are read.
                    zero_initialize_workgroup_memory: false,
                },
                cache: None,
            })
        };
        locked(&self.pipelines).entry(shader).or_insert_with(compile).clone()
    }
}
