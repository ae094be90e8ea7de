{# A template: `pda slurm CONFIG` fills it in for a model that is coupled in memory. #}
{% extends "run.sbatch" %}
{% block choice %}
# pda takes the first ranks of one MPI job, and the model the rest. The commands reach the ranks through the
# environment, since the file of --multi-prog cannot quote every path. srun appends --resume, which becomes $0.
cd {{ folder | quote }} || exit 1
model=({{ model }})
printf -v PDA_ITSELF '%q ' "${pda[@]}"
printf -v PDA_MODEL '%q ' "${model[@]}"
export PDA_ITSELF PDA_MODEL
programs=$(mktemp)
trap 'rm -f "$programs"' EXIT
cat >"$programs" <<'END'
0-{{ own_tasks - 1 }} /bin/bash -c 'eval "exec $PDA_ITSELF $0"'
* /bin/bash -c 'eval "exec $PDA_MODEL"'
END
pda=(--multi-prog "$programs")

{% endblock %}
