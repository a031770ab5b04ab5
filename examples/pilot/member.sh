# A member. Its secret key and its model stay in its own container.
set -eu
name=$1
[ -e /srv/own/secret.key ] || gridbid keygen /srv/own
cp /srv/own/public.key "/srv/board/$name.draft"
mv "/srv/board/$name.draft" "/srv/board/$name.key"
until [ -e /srv/board/invitation.toml ]; do sleep 1; done
cat /srv/board/invitation.toml /agent.toml > /srv/own/agent.toml
# It ends with the market. Until its key is admitted, it keeps asking.
until gridbid agent /srv/own; do sleep 5; done
