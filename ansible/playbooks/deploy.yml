---
- name: Deploy the app
  ansible.builtin.import_playbook: ../deploy.yml
