{# A template: `pda slurm CONFIG --job analyze` fills it in. #}
{% extends "base.j2" %}
{% block about %}
# One analysis of members that are in files. The ranks share the reading and the writing.
{% endblock %}
