---
- name: Show the notes on this round
  ansible.builtin.import_tasks: show.yml

# A host that fails here stays in the play, since weaver decides what follows from that.
- name: Work on the hosts
  check_mode: false
  ignore_errors: true # noqa: ignore-errors
  ignore_unreachable: true
  vars:
    weaver_task: "{{ weaver_run.round.tasks[inventory_hostname] | default({}) }}"
  block:
    - name: Copy what the host lacks
      ansible.builtin.copy:
        src: "{{ weaver_task.upload.source }}"
        dest: "{{ weaver_task.upload.dir }}/"
        mode: "{{ weaver_task.upload.mode }}"
        directory_mode: "0755"
      diff: false
      timeout: 3600
      register: weaver_copied
      when: "'upload' in weaver_task"

    - name: "Step: {{ weaver_run.round.name | default('none is left') }}"
      ansible.builtin.command:
        argv: [sh]
        stdin: "{{ weaver_task.script }}"
      timeout: "{{ weaver_run.round.timeout_secs | default(0) }}"
      register: weaver_printed
      changed_when: weaver_run.round.is_change and weaver_task.doing | length > 0
      when: "'script' in weaver_task"

- name: Decide the next round
  ansible.builtin.command:
    argv: ["{{ weaver_run.weaver }}", rollout, next, "{{ weaver_run.dir }}"]
    stdin: "{{ dict(weaver_asked | zip(weaver_copies | zip(weaver_scripts) | map('list'))) | to_json }}"
    expand_argument_vars: false
  vars:
    ansible_become: false
    weaver_asked: "{{ weaver_run.round.tasks | list }}"
    weaver_copies: "{{ weaver_asked | map('extract', hostvars, 'weaver_copied') | list }}"
    weaver_scripts: "{{ weaver_asked | map('extract', hostvars, 'weaver_printed') | list }}"
  register: weaver_decided
  delegate_to: localhost
  become: false
  run_once: true # noqa: run-once[task]
  check_mode: false
  changed_when: false
  failed_when: false

- name: Keep the next round
  ansible.builtin.import_tasks: keep.yml
