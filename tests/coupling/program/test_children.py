import pytest

from pda.coupling.program.children import member_environment, ranks_of


def test_members_do_not_take_themselves_for_ranks_of_pdas_job():
    users = {"PATH": "/bin", "OMPI_MCA_btl": "self", "OMPI_ALLOW_RUN_AS_ROOT": "1", "SLURM_JOB_ID": "7"}
    launchers = ["PMI_RANK", "PMI_FD", "PMIX_NAMESPACE", "OMPI_COMM_WORLD_SIZE", "OMPI_MCA_ess_base_jobid"]
    launchers += ["HYDI_CONTROL_FD", "SLURM_PROCID", "SLURM_STEP_ID", "SLURM_CPU_BIND_LIST", "SLURM_NTASKS"]
    inner = member_environment(users | dict.fromkeys(launchers, "1") | {"SLURM_JOB_CPUS_PER_NODE": "8"}, 3)
    assert users.items() <= inner.items() and not set(launchers) & set(inner)
    assert (inner["SLURM_TASKS_PER_NODE"], inner["SLURM_OVERLAP"], inner["OMP_NUM_THREADS"]) == (
        "8",
        "1",
        "3",
    )
    assert member_environment({"OMP_NUM_THREADS": "5"}, 1)["OMP_NUM_THREADS"] == "5"


@pytest.mark.parametrize(
    ("command", "ranks"),
    [
        ("./model -n 4", 1),
        ("/opt/mpirun -np 16 m -n 2", 16),
        ("srun -N 2 --ntasks=8 m", 8),
        ("srun -n4 m", 4),
    ],
)
def test_the_ranks_of_a_member_are_read_from_its_launcher(command, ranks):
    assert ranks_of(command.split()) == ranks
