//! Facts about the machine, read from /proc and /sys. What is missing counts as absent.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Context;
use rustix::fs::{Access, access};
use serde::Serialize;

/// The features that decide which code encrypts and sums, as Linux names them on x86 and Arm.
const FEATURES: [&str; 9] = [
    "sse4_2",
    "aes",
    "pclmulqdq",
    "pmull",
    "avx2",
    "avx512f",
    "vaes",
    "vpclmulqdq",
    "hypervisor",
];

/// Bits of `CapEff`, from capabilities(7).
const CAP_NET_ADMIN: u32 = 12;
const CAP_NET_RAW: u32 = 13;
const CAP_IPC_LOCK: u32 = 14;
const CAP_SYS_RAWIO: u32 = 17;
const CAP_SYS_ADMIN: u32 = 21;

#[derive(Serialize)]
pub struct Host {
    pub cpu: Cpu,
    pub hugepages: Hugepages,
    pub iommu: Iommu,
    pub nodes: Vec<Node>,
    pub nics: Vec<Nic>,
    pub rights: Rights,
}

#[derive(Serialize)]
pub struct Cpu {
    pub model: Option<String>,
    /// The CPUs that this process may use, as `--cores` takes them.
    pub allowed: Option<String>,
    pub features: Vec<&'static str>,
    pub aes_path: &'static str,
}

/// Pages of the default size, which are the ones that an engine counts on.
#[derive(Serialize)]
pub struct Hugepages {
    pub page_kib: Option<u64>,
    pub total: u64,
    pub free: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Iommu {
    On,
    /// The firmware describes an IOMMU that Linux does not use.
    IntelOff,
    AmdOff,
    Absent,
}

#[derive(Serialize)]
pub struct Node {
    pub id: u32,
    pub cpus: String,
    pub free_hugepages: u64,
}

#[derive(Serialize)]
pub struct Nic {
    pub address: String,
    /// The vendor and the device, as `lspci -n` gives them.
    pub id: String,
    pub driver: Option<String>,
    pub interfaces: Vec<String>,
    pub node: Option<u32>,
    pub group: Option<Group>,
}

/// The devices that an IOMMU cannot tell apart.
#[derive(Serialize)]
pub struct Group {
    /// Where vfio offers the group.
    pub file: String,
    pub accessible: bool,
    /// False for the group that no-IOMMU mode makes up.
    pub protected: bool,
    /// Whether physical addresses are of no use to its devices.
    pub translated: bool,
    /// Other members that Linux drives, which keep vfio from opening it.
    pub blockers: Vec<String>,
}

#[derive(Serialize)]
pub struct Rights {
    pub net_raw: bool,
    pub net_admin: bool,
    /// Whether it may learn physical addresses and use a NIC with no IOMMU.
    pub physical: bool,
    /// `None` if there is no limit, or it does not bind this process.
    pub memlock_bytes: Option<u64>,
}

impl Host {
    /// Reads the `proc` and `sys` under `root`.
    pub fn read(root: &Path) -> anyhow::Result<Self> {
        let status = fs::read(root.join("proc/self/status"))
            .context("cannot read /proc/self/status; mount /proc")?;
        let status = String::from_utf8_lossy(&status);
        let hugepages = Hugepages::read(root);
        let devices = entries(&root.join("sys/bus/pci/devices"));
        let nics = devices.iter().filter_map(|path| Nic::read(root, path));
        Ok(Self {
            cpu: Cpu::read(root, &status),
            iommu: Iommu::read(root),
            nodes: Node::read_all(root, hugepages.page_kib.unwrap_or(0)),
            nics: nics.collect(),
            rights: Rights::read(root, &status),
            hugepages,
        })
    }
}

impl Cpu {
    fn read(root: &Path, status: &str) -> Self {
        let info = text(&root.join("proc/cpuinfo"));
        let flags = field(&info, "flags").or(field(&info, "Features"));
        let has = |name: &&str| flags.is_some_and(|all| all.split(' ').any(|flag| flag == *name));
        Self {
            model: field(&info, "model name").map(String::from),
            allowed: field(status, "Cpus_allowed_list").map(String::from),
            features: FEATURES.into_iter().filter(has).collect(),
            aes_path: enoline::aes_path(),
        }
    }

    pub fn has(&self, feature: &str) -> bool {
        self.features.contains(&feature)
    }
}

impl Hugepages {
    fn read(root: &Path) -> Self {
        let info = text(&root.join("proc/meminfo"));
        let number = |name| field(&info, name)?.split(' ').next()?.parse::<u64>().ok();
        let count = |name| number(name).unwrap_or(0);
        Self {
            page_kib: number("Hugepagesize").filter(|&size| size > 0),
            total: count("HugePages_Total"),
            free: count("HugePages_Free").saturating_sub(count("HugePages_Rsvd")),
        }
    }

    /// The size of so many pages.
    pub fn mib(&self, pages: u64) -> u64 {
        pages.saturating_mul(self.page_kib.unwrap_or(0)) >> 10
    }
}

impl Iommu {
    fn read(root: &Path) -> Self {
        let tables = root.join("sys/firmware/acpi/tables");
        if !entries(&root.join("sys/class/iommu")).is_empty() {
            Self::On
        } else if tables.join("DMAR").exists() {
            Self::IntelOff
        } else if tables.join("IVRS").exists() {
            Self::AmdOff
        } else {
            Self::Absent
        }
    }
}

impl Node {
    fn read_all(root: &Path, page_kib: u64) -> Vec<Self> {
        let free = format!("hugepages/hugepages-{page_kib}kB/free_hugepages");
        let read = |path: &PathBuf| {
            Some(Self {
                id: name(path).strip_prefix("node")?.parse().ok()?,
                cpus: text(&path.join("cpulist")),
                free_hugepages: text(&path.join(&free)).parse().unwrap_or(0),
            })
        };
        let paths = entries(&root.join("sys/devices/system/node"));
        let mut nodes: Vec<_> = paths.iter().filter_map(read).collect();
        nodes.sort_by_key(|node| node.id);
        nodes
    }
}

impl Nic {
    fn read(root: &Path, device: &Path) -> Option<Self> {
        let read = |file| text(&device.join(file)).replace("0x", "");
        if !read("class").starts_with("02") {
            return None;
        }
        // virtio puts its interface one level down.
        let children = entries(device).into_iter();
        let parents = children.filter(|child| name(child).starts_with("virtio"));
        let interfaces = parents
            .chain([device.into()])
            .flat_map(|parent| entries(&parent.join("net")));
        Some(Self {
            address: name(device),
            id: format!("{}:{}", read("vendor"), read("device")),
            driver: link_name(&device.join("driver")),
            interfaces: interfaces.map(|path| name(&path)).collect(),
            node: read("numa_node").parse().ok(),
            group: Group::read(root, device),
        })
    }
}

impl Group {
    fn read(root: &Path, device: &Path) -> Option<Self> {
        let group = device.join("iommu_group");
        let number = link_name(&group)?;
        let protected = text(&group.join("name")) != "vfio-noiommu";
        let prefix = if protected { "" } else { "noiommu-" };
        let file = format!("dev/vfio/{prefix}{number}");
        let blocks = |member: &PathBuf| {
            let driver = link_name(&member.join("driver"));
            let harmless = matches!(
                driver.as_deref(),
                None | Some("vfio-pci" | "pci-stub" | "pcieport")
            );
            !harmless && member.file_name() != device.file_name()
        };
        let members = entries(&group.join("devices")).into_iter();
        Some(Self {
            accessible: access(root.join(&file), Access::READ_OK | Access::WRITE_OK).is_ok(),
            file: format!("/{file}"),
            protected,
            translated: text(&group.join("type")).starts_with("DMA"),
            blockers: members.filter(blocks).map(|path| name(&path)).collect(),
        })
    }
}

impl Rights {
    fn read(root: &Path, status: &str) -> Self {
        let bits = field(status, "CapEff").and_then(|hex| u64::from_str_radix(hex, 16).ok());
        let has = |capability: u32| bits.unwrap_or(0) >> capability & 1 == 1;
        let limits = text(&root.join("proc/self/limits"));
        let memlock = limits.lines().find_map(|line| {
            let values = line.strip_prefix("Max locked memory")?;
            values.split_whitespace().next()?.parse().ok()
        });
        Self {
            net_raw: has(CAP_NET_RAW),
            net_admin: has(CAP_NET_ADMIN),
            physical: has(CAP_SYS_RAWIO) && has(CAP_SYS_ADMIN),
            memlock_bytes: memlock.filter(|_| !has(CAP_IPC_LOCK)),
        }
    }
}

/// The value of the first `NAME: VALUE` line.
fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = text.lines().filter_map(|line| line.split_once(':'));
    pairs.find_map(|(key, value)| (key.trim() == name).then_some(value.trim()))
}

fn text(path: &Path) -> String {
    let bytes = fs::read(path).unwrap_or_default();
    String::from_utf8_lossy(&bytes).trim().into()
}

fn entries(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let mut paths: Vec<_> = entries.map(|entry| entry.path()).collect();
    paths.sort();
    paths
}

fn link_name(path: &Path) -> Option<String> {
    fs::read_link(path).ok().map(|target| name(&target))
}

fn name(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default();
    name.to_string_lossy().into()
}
