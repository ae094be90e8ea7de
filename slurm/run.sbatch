{# A template: `pda slurm CONFIG` fills it in. #}
{% extends "base.j2" %}
{% block about %}
# A cycling run that requeues itself. Shortly before the time limit SLURM signals the ranks, which finish
# their cycle and save a checkpoint; the job then goes back into the queue and resumes from there. It also
# resumes if SLURM requeues it after a node failure.
{% endblock %}
{% block options %}
{% block log %}
#SBATCH --output=%x-%j.log
{% endblock %}
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal={{ "B:" if launcher else "" }}USR1@{{ warning }}
{% endblock %}
{% block body %}
{% block choice %}{% endblock %}
# pda leaves this file when it has stopped cleanly. srun's status may be that of a rank that it then ended.
export PDA_STOPPED=$PWD/.pda-stopped-$SLURM_JOB_ID

# In the background, so that a signal sent to this script alone can be passed on.
"${launch[@]}" "${pda[@]}" --resume &
step=$!
trap 'kill -USR1 "$step" 2>/dev/null; interrupted=1' USR1
while :; do
  interrupted=
  wait "$step"
  status=$?
  [ -z "$interrupted" ] && break
done
rm "$PDA_STOPPED" 2>/dev/null && status=75

# 75 means "resume me"; 138 is the signal arriving while Python was still starting.
if [ "$status" = 75 ] || [ "$status" = 138 ]; then
  if [ "${SLURM_RESTART_COUNT:-0}" -lt {{ slurm.requeues }} ]; then
    scontrol requeue {% block job %}"$SLURM_JOB_ID"{% endblock %} && exit 0
  fi
  echo "Not requeued: submit this script again to go on." >&2
fi
exit "$status"
{% endblock %}
