{# A template: `pda slurm CONFIG --sweep 'filter.forgetting=[0.9, 0.95]'` fills it in. #}
{% extends "run.sbatch" %}
{% block about %}
# A sweep as a job array: one run for each value of a setting, each in its own folder and each requeueing
# itself before its time limit. Compare them with `pda report FOLDER/sweep-*`.
{% endblock %}
{% block log %}
#SBATCH --array=0-{{ cases | length - 1 }}
#SBATCH --output=%x-%A_%a.log
{% endblock %}
{% block choice %}
case "$SLURM_ARRAY_TASK_ID" in
{% for setting, folder in cases %}
  {{ loop.index0 }}) pda+=(--set={{ setting | quote }} --set={{ folder | quote }}) ;;
{% endfor %}
  *) echo "The sweep has no value number $SLURM_ARRAY_TASK_ID." >&2; exit 2 ;;
esac

{% endblock %}
{% block job %}"${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"{% endblock %}
