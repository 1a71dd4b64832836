"""What differs between batch systems, beyond the job scripts that dask-jobqueue writes."""

from dataclasses import dataclass, field

from pipeline._cluster.jobs import queues


@dataclass(frozen=True)
class System:
    cluster_class: str
    queue: queues.Queue | None = None
    # The line that gives a new job's id. dask-jobqueue takes the first number, though it be in a site's greeting.
    receipt: str | None = None
    example: dict[str, str] = field(default_factory=lambda: {"walltime": "'01:00:00'"})
    required: tuple[str, ...] = ("cores", "memory")


SYSTEMS = {
    "slurm": System(
        "SLURMCluster", queues.slurm, r"^(?:Submitted batch job )?(?P<id>\d+)(?:(?: on cluster |;)(?P<cluster>\S+))?$"
    ),
    "pbs": System("PBSCluster", queues.pbs, r"^(?P<id>\d+)(?:\.\S+)?$"),
    "sge": System("SGECluster", receipt=r"^Your job (?P<id>\d+)"),
    "lsf": System("LSFCluster", queues.lsf, r"^Job <(?P<id>\d+)> is submitted", example={"walltime": "'01:00'"}),
    "oar": System("OARCluster"),
    "moab": System("MoabCluster"),
    "htcondor": System("HTCondorCluster", example={"disk": "2GB"}, required=("cores", "memory", "disk")),
}
