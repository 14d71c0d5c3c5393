-- Fills, indexes, changes and digests a table in memory.
CREATE TABLE items (id INTEGER PRIMARY KEY, kind INTEGER, text TEXT);
WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 12000)
INSERT INTO items SELECT n, n * 7919 % 101, printf('%d%.*c', n * 31 % 977, n * 37 % 600, 'x') FROM numbers;
CREATE INDEX by_text ON items (text);
UPDATE items SET text = text || text WHERE kind < 20;
DELETE FROM items WHERE id % 3 = 0;
VACUUM;
SELECT kind, count(*), length(group_concat(text)), min(text) FROM items GROUP BY kind;
PRAGMA integrity_check;
