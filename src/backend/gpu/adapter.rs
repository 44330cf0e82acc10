//! Finds adapters and picks one.

use wgpu::DeviceType;

use crate::advice::Advice;
use crate::{Error, Result};

/// A graphics adapter that wgpu can reach.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Adapter {
    /// The driver's name for it.
    pub name: String,
    /// Whether it is emulated on the CPU, as lavapipe is.
    pub software: bool,
    /// The graphics interface, such as `vulkan`.
    pub api: String,
}

impl Adapter {
    /// This machine's adapters, best first.
    pub fn list() -> Vec<Self> {
        usable().into_iter().map(|(adapter, _)| adapter).collect()
    }
}

/// The adapter that `selector` picks, or else `WGPU_ADAPTER_NAME`, or else the best.
pub(super) fn find(selector: Option<&str>) -> Result<(Adapter, wgpu::Adapter)> {
    let (mut adapters, mut handles): (Vec<_>, Vec<_>) = usable().into_iter().unzip();
    let named = std::env::var("WGPU_ADAPTER_NAME").ok();
    let index = select(&adapters, selector.or(named.as_deref()))?;
    Ok((adapters.swap_remove(index), handles.swap_remove(index)))
}

/// False if there is certainly no card. Unlike [`find`], it loads no driver.
pub(super) fn hardware_may_exist() -> bool {
    !cfg!(target_os = "linux") || has_device_node("/dev".as_ref())
}

fn has_device_node(dev: &std::path::Path) -> bool {
    // NVIDIA, WSL, Mali and Adreno drivers have nodes of their own; all others have a render node.
    let own_nodes = ["nvidiactl", "dxg", "mali0", "kgsl-3d0"];
    let mut dri = std::fs::read_dir(dev.join("dri")).into_iter().flatten().flatten();
    own_nodes.iter().any(|node| dev.join(node).exists())
        || dri.any(|node| node.file_name().to_string_lossy().starts_with("renderD"))
}

/// wgpu's environment variables apply, such as `WGPU_BACKEND`.
fn instance_descriptor() -> wgpu::InstanceDescriptor {
    // Unless one of them sets a flag, a debug build loads no validation layer, which would print.
    let quiet = wgpu::InstanceDescriptor {
        flags: wgpu::InstanceFlags::empty(),
        ..wgpu::InstanceDescriptor::new_without_display_handle()
    };
    // Past its budget, a driver would page buffers out to the host and not refuse them.
    let memory_budget_thresholds =
        wgpu::MemoryBudgetThresholds { for_resource_creation: Some(95), for_device_loss: None };
    wgpu::InstanceDescriptor { memory_budget_thresholds, ..quiet.with_env() }
}

/// The bytes of the adapter's own memory. wgpu does not tell, but Vulkan beneath it does.
#[cfg(not(target_vendor = "apple"))]
#[allow(unsafe_code, reason = "it asks Vulkan directly")]
pub(super) fn memory(handle: &wgpu::Adapter) -> Option<u64> {
    const DEVICE_LOCAL: u32 = 1;
    // SAFETY: nothing is destroyed through the raw handles, which `adapter` keeps alive. The
    // physical device belongs to the instance that is asked about it.
    let memory = unsafe {
        let adapter = handle.as_hal::<wgpu::hal::api::Vulkan>()?;
        let instance = adapter.shared_instance().raw_instance();
        instance.get_physical_device_memory_properties(adapter.raw_physical_device())
    };
    let heaps = memory.memory_heaps_as_slice().iter();
    heaps.filter(|heap| heap.flags.as_raw() & DEVICE_LOCAL != 0).map(|heap| heap.size).max()
}

#[cfg(target_vendor = "apple")]
pub(super) fn memory(_handle: &wgpu::Adapter) -> Option<u64> {
    None
}

fn usable() -> Vec<(Adapter, wgpu::Adapter)> {
    let descriptor = instance_descriptor();
    let backends = descriptor.backends & wgpu::Instance::enabled_backend_features();
    if backends.is_empty() {
        return Vec::new();
    }
    let instance = wgpu::Instance::new(descriptor);
    let mut handles = pollster::block_on(instance.enumerate_adapters(backends));
    handles.retain(|handle| handle.features().contains(super::device::FEATURES));
    handles.sort_by_key(|handle| match handle.get_info().device_type {
        DeviceType::DiscreteGpu => 0,
        DeviceType::IntegratedGpu => 1,
        DeviceType::VirtualGpu => 2,
        DeviceType::Other => 3,
        DeviceType::Cpu => 4,
    });
    let describe = |handle: wgpu::Adapter| {
        let info = handle.get_info();
        let software = info.device_type == DeviceType::Cpu;
        let api = info.backend.to_string();
        (Adapter { name: info.name, software, api }, handle)
    };
    handles.into_iter().map(describe).collect()
}

fn select(adapters: &[Adapter], selector: Option<&str>) -> Result<usize> {
    if adapters.is_empty() {
        return Err(Error::backend(
            "no GPU adapter was found, and one needs your card's Vulkan driver (on Debian and Ubuntu, \
             mesa-vulkan-drivers also has a software one)",
        ).advising(Advice::UseCpu));
    }
    let Some(selector) = selector else { return Ok(0) };
    // One or two digits are a position. More are a model number, as in `4090`.
    let found = match selector.parse::<usize>() {
        Ok(number @ ..100) => number.checked_sub(1).filter(|&index| index < adapters.len()),
        _ => {
            let part = selector.to_lowercase();
            adapters.iter().position(|adapter| adapter.name.to_lowercase().contains(&part))
        }
    };
    found.ok_or_else(|| {
        let numbered = (1..).zip(adapters).map(|(number, it)| format!("{number}: {}", it.name));
        Error::backend(format!(
            "no GPU adapter matches {selector:?}; give the number or a part of the name of one of \
             these: {}",
            numbered.collect::<Vec<_>>().join(", ")
        ))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_or_a_part_of_the_name_selects() {
        let adapters = ["GeForce RTX 4090", "llvmpipe (256 bits)"].map(|name| Adapter {
            name: name.to_owned(),
            software: false,
            api: "vulkan".to_owned(),
        });
        assert_eq!(select(&adapters, None).unwrap(), 0);
        for (selector, index) in [("1", 0), ("2", 1), ("4090", 0), ("rtx", 0), ("LLVM", 1)] {
            assert_eq!(select(&adapters, Some(selector)).unwrap(), index, "{selector}");
        }
        for selector in ["0", "3", "9", "radeon"] {
            let message = select(&adapters, Some(selector)).unwrap_err().to_string();
            assert!(message.contains("1: GeForce RTX 4090, 2: llvmpipe"), "{message}");
        }
    }

    #[test]
    fn no_adapter_is_an_error_with_the_remedy() {
        assert_eq!(select(&[], None).unwrap_err().advice(), Some(Advice::UseCpu));
    }

    /// It runs itself again, since a test must not change its own process's environment.
    #[test]
    fn the_environment_sets_flags_and_leaves_the_memory_threshold() {
        const VARIABLE: &str = "WGPU_ALLOW_UNDERLYING_NONCOMPLIANT_ADAPTER";
        let descriptor = instance_descriptor();
        let set = std::env::var(VARIABLE).ok();
        let flag = wgpu::InstanceFlags::ALLOW_UNDERLYING_NONCOMPLIANT_ADAPTER;
        assert_eq!(descriptor.flags.contains(flag), set.as_ref().is_some_and(|it| it != "0"));
        assert!(descriptor.memory_budget_thresholds.for_resource_creation.is_some());
        if set.is_none() {
            let mut again = std::process::Command::new(std::env::current_exe().unwrap());
            let output = again.arg("the_environment_sets_flags").env(VARIABLE, "1").output();
            assert!(String::from_utf8(output.unwrap().stdout).unwrap().contains(" 1 passed"));
        }
    }

    #[test]
    fn only_a_node_that_can_compute_counts() {
        for (node, counts) in [("dri/card0", false), ("dri/renderD128", true), ("nvidiactl", true)]
        {
            let dev = tempfile::tempdir().unwrap();
            assert!(!has_device_node(dev.path()));
            std::fs::create_dir_all(dev.path().join(node)).unwrap();
            assert_eq!(has_device_node(dev.path()), counts, "{node}");
        }
    }
}
