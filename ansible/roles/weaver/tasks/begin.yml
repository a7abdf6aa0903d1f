---
- name: Work on the controller
  delegate_to: localhost
  become: false
  run_once: true # noqa: run-once[task]
  check_mode: false
  vars:
    ansible_become: false
    weaver_here: "{{ lookup('ansible.builtin.env', 'PWD') }}"
    weaver_given: "{{ [weaver_config, weaver_cli, weaver_topology, weaver_controller_cli if '/' in weaver_controller_cli else ''] | map('expanduser') | list }}"
    weaver_paths: "{{ [weaver_here] | product(weaver_given) | map('path_join') | list }}"
    weaver_program: "{{ weaver_paths[1] if '/' in weaver_cli or weaver_paths[1] is file else weaver_cli }}"
    weaver_candidates: "{{ [weaver_paths[3] if weaver_given[3] else weaver_controller_cli] if weaver_controller_cli else [weaver_program, 'weaver'] }}"
  block:
    - name: Require what the role needs
      ansible.builtin.fail:
        msg: >-
          {{ 'The role needs ansible-core 2.16 or later, and this is ' ~ ansible_version.full ~ '.' if weaver_is_old | bool
          else 'PWD is not set, so a relative path means nothing. Set it, or give absolute paths.' }}
      vars:
        weaver_is_old: "{{ ansible_version.full is version('2.16', '<') }}"
      when: weaver_is_old | bool or (not weaver_here and weaver_given | select | reject('abs') | list | length > 0)

    - name: Check the files
      ansible.builtin.command:
        argv:
          - sh
          - -c
          - >-
            for weaver in {{ weaver_candidates | map('quote') | join(' ') }}; do
            if "$weaver" --version >/dev/null 2>&1; then exec "$weaver" "$@"; fi; done; cat >/dev/null;
            echo 'No weaver runs on the controller. Check weaver_cli, or set weaver_controller_cli.' >&2; exit 1
          - weaver
          - rollout
          - begin
          - --goal={{ weaver_goal }}
          - --config={{ weaver_paths[0] }}
          - --cli={{ weaver_program }}
          - --topology={{ weaver_paths[2] if weaver_topology else '' }}
          - --release={{ weaver_release }}
          - --without={{ weaver_without if weaver_without is string else weaver_without | join(',') }}
          - --new-authority={{ weaver_new_authority | bool | lower }}
          - --adopt={{ weaver_adopt | bool | lower }}
          - --yes={{ weaver_yes | bool | lower }}
          - --dry-run={{ ansible_check_mode | lower }}
          - --forks={{ ansible_forks }}
          - --strategy={{ weaver_strategy }}
          - --ready-timeout={{ weaver_ready_timeout }}
          - --spare-releases={{ weaver_spare_releases }}
        stdin: "{{ dict(ansible_play_hosts | zip(weaver_addresses)) | to_json }}"
        expand_argument_vars: false
      vars:
        weaver_addresses: "{{ ansible_play_hosts | map('extract', hostvars, 'ansible_host') | map('default', '') | list }}"
      register: weaver_decided
      changed_when: false
      failed_when: false

- name: Keep the first round
  ansible.builtin.import_tasks: keep.yml
