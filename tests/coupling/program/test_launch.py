"""A program's standard input, its logs, the names of its files, and files that show late."""

import os
import threading
import time
from pathlib import Path

import pytest
from coupling.kit import experiment, leapfrog, read, save, until
from member_files import also_parallel, team_fixture  # noqa: F401

import pda
from pda.coupling.program.files.late_files import usual_wait
from pda.jobs.run import run

NEMO_LOG = """\
 AAAAAAAA
 ===>>> : E R R O R

         ===========

 the restart file restart.nc is not found
"""


def shell(home, script, **model):
    command = ["sh", "-c", script, "{input}", "{output}"]
    return save(home, experiment(home, 2, command=command, **{"output_wait": 0} | model))


@pytest.mark.parametrize("keys", [{}, {"templates": "model.in"}])
def test_standard_input_is_a_template(tmp_path, keys):
    (tmp_path / "model.in").write_text("{input} {output} {steps} {hours}\n")
    path = shell(tmp_path, "read a b c d; cp $a $b; echo $c $d >seen", stdin="model.in", **keys)
    pda.run(path, ["cycle.count=1", "cycle.length=5400"])
    assert (tmp_path / "out/forecasts/member-002/seen").read_text() == "2 1.5\n"


def test_a_missing_standard_input_is_refused(tmp_path):
    with pytest.raises(pda.InputError, match=r"stdin: there is no .*absent\.in"):
        pda.run(shell(tmp_path, "true", stdin="absent.in"))


@pytest.mark.parametrize("status", [0, 3])
def test_a_failure_shows_the_error_lines_of_the_models_log(tmp_path, status):
    (tmp_path / "said").write_text(NEMO_LOG + "closing a file\n" * 5000)
    path = shell(tmp_path, f"cp said ocean.output; exit {status}", log="ocean.out*", links="said")
    with pytest.raises(pda.RunError) as failure:
        pda.run(path)
    lines = "ocean.output says:\n  |  ===>>> : E R R O R\n  |  the restart file restart.nc is not found\n"
    assert f"status {status}" in str(failure.value) and lines in str(failure.value)
    assert str(failure.value).count("\n") < 12


def test_words_of_failure_count_even_with_an_output_but_not_from_an_earlier_try(tmp_path):
    script = "cp $0 $1; [ -e tried ] || echo ' Blowing-up: Saving latest model state' >>log; touch tried"
    with pytest.warns(pda.PdaWarning, match="status 0, but said 'Blowing-up'; retry 1"):
        summary = pda.run(shell(tmp_path, script, log="log", failure_text="Blowing-up", retries=1))
    assert summary["status"] == "finished"


def test_a_missing_output_names_the_file_that_was_written(tmp_path):
    with pytest.raises(pda.RunError, match=r"out_2\.nc is missing \(there is a out_0002\.nc\)"):
        pda.run(shell(tmp_path, "cp $0 out_0002.nc", output="out_{last_step}.nc"))


@also_parallel
@pytest.mark.parametrize(
    ("first", "last"),
    [
        ("ens/m{}/pickup.0048.nc", "m2/pickup.0096.nc"),
        ("ens/m{}/GYRE_000048_restart.nc", "m2/GYRE_000096_restart.nc"),
        ("ens/step0048_m{}.nc", "step0096_m2.nc"),
        ("ens/member_{}.nc", "member_2.nc"),
    ],
)
def test_inputs_named_by_step_are_removed_and_the_analysis_is_named_for_the_last(team, first, last):
    names = {"input": "pickup.{step:04d}.nc", "output": "GYRE_{last_step:06d}_restart.nc"}
    run(leapfrog(team, name=first, hours=(24, 24), model=names), team.comm)
    assert read(team.folder / "out/analysis" / last, "kt") == 96
    assert len(list(team.folder.glob("out/analysis/**/*.nc"))) == 2
    assert not list(team.folder.glob("out/forecasts/*/pickup*"))


@pytest.mark.parametrize("keys", [{}, {"output": "input.nc"}], ids=["anew", "in place"])
@pytest.mark.parametrize("behind", [2, 3, 3600])
def test_a_node_whose_clock_is_behind_fails_no_member(tmp_path, keys, behind):
    script = f'cat $0 >new; cat new >$1; touch -d "{behind} seconds ago" $1'
    assert pda.run(shell(tmp_path, script, **keys), ["cycle.count=1"])["status"] == "finished"


def test_an_output_that_shows_late_is_waited_for(tmp_path):
    folders = [tmp_path / f"out/forecasts/member-00{number}" for number in (1, 2)]

    def show():
        for folder in folders:
            until((folder / "written").exists)
            time.sleep(0.2)
            os.rename(folder / "hidden", folder / "output.nc")

    (server := threading.Thread(target=show)).start()
    try:
        path = shell(tmp_path, "cp $0 hidden; touch written", output_wait=30)
        assert pda.run(path, ["cycle.count=1"])["status"] == "finished"
    finally:
        server.join()


def test_the_wait_is_longer_on_a_network_file_system(tmp_path):
    (mounts := tmp_path / "mounts").write_text(
        "/dev/a / ext4 rw 0 0\nserver:/x /my\\040home nfs4 rw 0 0\ntmpfs /my\\040home/t tmpfs rw 0 0\n"
    )
    waits = [usual_wait(Path(each), mounts) for each in ("/my home/a", "/my home/t/a", "/b")]
    assert waits == [60, 5, 5]
