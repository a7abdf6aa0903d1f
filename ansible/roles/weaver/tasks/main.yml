---
# `weaver` on the controller decides everything. The role only carries its rounds to the hosts.
- name: Begin on the controller
  ansible.builtin.import_tasks: begin.yml

- name: Take the rounds
  ansible.builtin.include_tasks: rounds.yml
  when: "'round' in weaver_run"

- name: Show the outcome
  ansible.builtin.import_tasks: show.yml

- name: Fail with the cause
  ansible.builtin.fail:
    msg: "{{ weaver_said }}"
  run_once: true # noqa: run-once[task]
  when: "'has_failed' in weaver_run"
