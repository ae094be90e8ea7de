{# A template: `pda slurm CONFIG --job eof` fills it in. #}
{% extends "base.j2" %}
{% block about %}
# Builds an EOF basis. Each rank holds all snapshots for its share of the columns.
{% endblock %}
