import java.util.concurrent.CompletableFuture;
import java.util.concurrent.TimeUnit;
import org.redisson.Redisson;
import org.redisson.api.RedissonClient;
import org.redisson.config.Config;
import org.springframework.cache.Cache;
import org.springframework.data.redis.cache.RedisCacheManager;
import org.springframework.data.redis.connection.lettuce.LettuceConnectionFactory;
import org.springframework.data.redis.core.RedisTemplate;
import org.springframework.data.redis.serializer.RedisSerializer;
import org.springframework.session.Session;
import org.springframework.session.SessionRepository;
import org.springframework.session.data.redis.RedisSessionRepository;

/** Spring's cache manager and sessions, and Redisson's maps and locks. */
public final class Frameworks {
  private static void check(String what, boolean holds) {
    if (!holds) {
      System.err.println(what + " is wrong");
      System.exit(1);
    }
  }

  private static void cache(Cache cache, int round) throws InterruptedException {
    cache.put("page", round);
    // Spring writes and clears in the background.
    for (int tries = 0; !Integer.valueOf(round).equals(cache.get("page", Integer.class)); tries++) {
      check("a read", tries < 2000);
      Thread.sleep(10);
    }
    cache.clear();
    for (int tries = 0; cache.get("page") != null; tries++) {
      check("a clear", tries < 2000);
      Thread.sleep(10);
    }
  }

  private static <S extends Session> void session(SessionRepository<S> sessions, int round) {
    S session = sessions.createSession();
    session.setAttribute("round", round);
    sessions.save(session);
    String oldId = session.getId();
    String newId = session.changeSessionId();
    sessions.save(session);
    check("a session", sessions.findById(newId).getAttribute("round").equals(round));
    check("its old id", sessions.findById(oldId) == null);
  }

  private static void redisson(RedissonClient redisson, int round) throws Exception {
    redisson.getMap("map").put("round", round);
    check("a map", redisson.getMap("map").get("round").equals(round));
    redisson.getMapCache("timed").put("round", round, 1, TimeUnit.HOURS);
    check("a map with expiry", redisson.getMapCache("timed").get("round").equals(round));
    var lock = redisson.getLock("lock");
    lock.lock();
    // The waiter is woken by a message. Without one it would wait 30 s, for the lock to expire.
    final var waiter = lock.lockAsync(-1).toCompletableFuture();
    Thread.sleep(20);
    check("a lock", !waiter.isDone());
    lock.unlock();
    waiter.get(20, TimeUnit.SECONDS);
    lock.unlockAsync(-1).toCompletableFuture().get();
  }

  /** Checks them all, round after round, until standard input closes. */
  public static void main(String[] arguments) throws Exception {
    var connections =
        new LettuceConnectionFactory(
            LettuceConnectionFactory.createRedisConfiguration(System.getenv("REDIS_URL")));
    connections.start();
    var template = new RedisTemplate<String, Object>();
    template.setConnectionFactory(connections);
    template.setKeySerializer(RedisSerializer.string());
    template.setHashKeySerializer(RedisSerializer.string());
    template.afterPropertiesSet();
    var config = new Config().setPassword(System.getenv("PASSWORD"));
    config.useSingleServer().setAddress("redis://" + System.getenv("RESP_ADDRESS")).setDatabase(1);
    var redisson = Redisson.create(config);
    var closed = CompletableFuture.runAsync(() -> new java.util.Scanner(System.in).hasNext());
    System.out.println("started");
    int rounds = 0;
    for (; !closed.isDone(); rounds++) {
      cache(RedisCacheManager.create(connections).getCache("pages"), rounds);
      session(new RedisSessionRepository(template), rounds);
      redisson(redisson, rounds);
    }
    check("the number of rounds", rounds > 10);
    System.out.println("Java: " + rounds + " rounds");
    System.exit(0);
  }
}
